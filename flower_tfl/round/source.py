"""The paper's Step 2: a source fits its data, and answers as far as its policy allows."""

from dataclasses import replace

from flower_tfl.data.table import Table, in_canonical_order
from flower_tfl.estimation.pipelines import SOURCE_ENDS
from flower_tfl.estimation.samples.compute import BATCHED, Compute, Stages
from flower_tfl.estimation.samples.designs import is_large, within_memory
from flower_tfl.estimation.source_fit import with_outcome_model
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import ReplyGate, refuse_if_any
from flower_tfl.privacy.messages import Cleared, release_reply
from flower_tfl.privacy.trimming import site_sample, trim_source
from flower_tfl.protocol.messages import Request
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
    """Raises Refusal if the site's policy or its data do not allow an answer."""
    study, stages = request.study, Stages(compute.progress, f"Fitting {name}", STAGES)
    refuse_if_any(
        rules.study_objections(study, policy) + rules.size_objections(table.rows, 2, policy)
    )
    if study.exchange != "replicates" and not is_large(table.rows, len(table.columns)):
        table = in_canonical_order(table)  # which changes only the rounding, and takes a copy
    with one_blas_thread():
        sample = within_memory(site_sample(study, table, policy, seed, compute), table.place)

        stages.begin("designs")
        sample = replace(sample, on_rows=stages.on_rows)
        table, source, trimmed = trim_source(sample, table, name, request, policy)

        stages.begin("disclosure rules")
        gate = ReplyGate(source.designs, policy)
        gate.check_data(source.R)

        stages.begin("models")
        pipeline = SOURCE_ENDS[study.pipeline.name]
        fit = pipeline.fit(source, gate)
        gate.check_weights(fit)
        fit = with_outcome_model(fit, withheld=gate.withholds_coefficients(fit.tilt))

        stages.begin("uncertainty")
        cleared = release_reply(gate, table, fit, pipeline.compute(fit, gate))
        return replace(cleared, trimmed=trimmed)
