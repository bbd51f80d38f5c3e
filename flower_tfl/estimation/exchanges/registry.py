"""The exchanges, by the study's key `exchange`."""

from flower_tfl.estimation.exchanges.interface import Exchange
from flower_tfl.estimation.pipelines import partial, replicates, summary
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import ExchangeName

EXCHANGES: dict[ExchangeName, Exchange] = {
    "replicates": Exchange(replicates.compute, replicates.receive),
    "summary": Exchange(summary.compute, summary.receive),
}


def exchange_of(study: Study) -> Exchange:
    if study.is_penalised:
        return Exchange(partial.compute, partial.receive)
    return EXCHANGES[study.exchange]
