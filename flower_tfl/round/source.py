"""The paper's Step 2: a source fits its data, and answers as far as its policy allows."""

from collections.abc import Callable
from dataclasses import replace

from flower_tfl.data.table import Table
from flower_tfl.estimation.pipelines import SOURCE_ENDS
from flower_tfl.estimation.samples.compute import BATCHED, Compute, Stages
from flower_tfl.estimation.samples.designs import is_large, within_memory
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.source_fit import Source, make_source, with_outcome_model
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import PartialGate, ReplyGate, refuse_if_any
from flower_tfl.privacy.messages import Cleared, release_reply
from flower_tfl.privacy.private.noisy_sums import Noise, private_answer
from flower_tfl.privacy.trimming import Trimmed, site_sample, trim_source
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.round.target import in_order_for
from flower_tfl.study.estimator_table import PipelineName
from flower_tfl.study.site_file import PolicyTable

STAGES = ("designs", "disclosure rules", "models", "uncertainty")


def answer_request(
    request: Request,
    table: Table,
    name: str,
    policy: PolicyTable,
    seed: int,
    compute: Compute = BATCHED,
) -> Cleared:
    """Answer with exact numbers. Raises Refusal if the site's policy or data allow no answer.

    Nothing is charged or recorded here, so a dry run may call it.
    """
    study = request.study
    stages = Stages(compute.progress, f"Fitting {name}", STAGES)
    pipeline = study.pipeline.name
    prepare = _PREPARATIONS[pipeline]
    source_end = SOURCE_ENDS[pipeline]
    refuse_if_any(
        rules.study_objections(study, policy) + rules.size_objections(table.rows, 2, policy)
    )
    if not is_large(table.rows, len(table.columns)):  # since it takes a copy
        table = in_order_for(study, table)
    with one_blas_thread():
        sample = within_memory(site_sample(study, table, policy, seed, compute), table.place)

        stages.begin("designs")
        sample = replace(sample, on_rows=stages.on_rows)
        table, source, trimmed, gate = prepare(sample, table, name, request, policy)

        stages.begin("disclosure rules")
        gate.check_data(source.R)

        stages.begin("models")
        fit = source_end.fit(source, gate)
        gate.check_weights(fit)
        fit = with_outcome_model(fit, withheld=gate.withholds_coefficients(fit.tilt))

        stages.begin("uncertainty")
        cleared = release_reply(gate, table, fit, source_end.compute(fit, gate))
        return replace(cleared, trimmed=trimmed)


def answer_with_noise(request: Request, table: Table, name: str, noise: Noise) -> Reply:
    """Answer by the private pipeline. The caller must first have charged the site's ledger.

    No rule judges the rows, since a refusal would tell of them: the noise is the protection.
    """
    return Reply(request.request_id, name, private_answer(request, table, name, noise))


def _untrimmed(
    sample: Sample, table: Table, name: str, request: Request, policy: PolicyTable
) -> tuple[Table, Source, Trimmed, ReplyGate]:
    """All the site's rows and columns: it answers in full, or not at all."""
    source = make_source(sample, name, request)
    return table, source, Trimmed(), ReplyGate(source.designs, policy)


def _trimmed(
    sample: Sample, table: Table, name: str, request: Request, policy: PolicyTable
) -> tuple[Table, Source, Trimmed, ReplyGate]:
    """Only the rows and columns that the site's policy would release."""
    table, source, trimmed = trim_source(sample, table, name, request, policy)
    return table, source, trimmed, PartialGate(source.designs, policy)


_PREPARATIONS: dict[PipelineName, Callable[..., tuple[Table, Source, Trimmed, ReplyGate]]] = {
    "replicates": _untrimmed,
    "summary": _untrimmed,
    "partial": _trimmed,
}
