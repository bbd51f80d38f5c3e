"""The exchanges, by the study's key `exchange`."""

from flower_tfl.estimation.exchanges import replicates, summary
from flower_tfl.estimation.exchanges.interface import Exchange
from flower_tfl.study.settings import ExchangeName

EXCHANGES: dict[ExchangeName, Exchange] = {
    "replicates": Exchange(replicates.compute, replicates.receive),
    "summary": Exchange(summary.compute, summary.receive),
}
