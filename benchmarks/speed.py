"""Times `tfl.simulate` beside a plain statsmodels loop, in CPU time on one thread.

python benchmarks/speed.py [CASE ...]

Each case runs in a process of its own, so that its peak memory is its own. Where the processor has
AVX-512, each runs again without it, as on most laptops.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from numpy._core._multiarray_umath import __cpu_features__ as FEATURES
from runner import print_table
from threadpoolctl import threadpool_info

import flower_tfl as tfl
from flower_tfl import scenarios

PAPER_ESTIMATORS = ["target_only", "fed_ss_naive", "fed_ss", "fed_bs"]
PENALISED = {"exchange": "summary", "adjustment": "penalised"}
TURNS = 7
"""The two take turns, so that a busy spell on the machine slows both. Each turn gives a ratio,
and the table has their median and quartiles.
"""


def changed(draw: scenarios.Draw, **keys: object) -> scenarios.Draw:
    study = tfl.Study(**draw.study.model_dump() | {"estimators": PAPER_ESTIMATORS} | keys)
    return scenarios.Draw(study, draw.target, draw.sources, {})


def private(draw: scenarios.Draw) -> scenarios.Draw:
    caps = {"x1": [-4, 4], "x2": [-4, 4], "x3": [0, 1], "x4": [0, 1]}
    keys = {"estimators": ["target_only", "fed_adaptive"], "primary": "fed_adaptive"}
    return changed(draw, exchange="private", epsilon=1, caps=caps, **keys)


def wide() -> scenarios.Draw:
    draw = scenarios.hip_fracture(0)
    others = " + ".join(name for name in draw.study.covariates if name != "state")
    outcome = f"state + surgery * ({others})"
    return changed(draw, models={"tilting": others, "outcome": outcome})


def large(rows: int) -> scenarios.Draw:
    generator, names = np.random.default_rng(0), [f"x{j}" for j in range(1, 21)]

    def site(size: int, shift: float) -> pd.DataFrame:
        x = generator.standard_normal((20, size))
        x += shift
        arm = generator.logistic(0.1 * x.sum(axis=0)) > 0
        event = generator.logistic(0.1 * x[::2].sum(axis=0) + arm * (0.4 + 0.3 * x[0])) > 0
        return pd.DataFrame(x.T, columns=names, copy=False).assign(trt=arm, y=event)

    study = tfl.Study(
        outcome="y", family="binary", treatment="trt", covariates=names, modifiers=["x1"]
    )
    return changed(scenarios.Draw(study, site(1000, 0), {"large": site(rows, 0.05)}, {}))


# How to make each case, and how many of the 251 replicates the loop runs in each turn.
CASES = {
    "paper": (lambda: changed(scenarios.generate("setting-1", 0)), 11),
    "paper-summary": (lambda: changed(scenarios.generate("setting-1", 0), exchange="summary"), 11),
    "paper-penalised": (lambda: changed(scenarios.generate("setting-1", 0), **PENALISED), 11),
    "paper-private": (lambda: private(scenarios.generate("setting-1", 0)), 11),
    "survival": (lambda: changed(scenarios.generate("censoring", 0)), 0),
    "survival-summary": (
        lambda: changed(scenarios.generate("censoring", 0), exchange="summary"),
        0,
    ),
    "50-sources": (lambda: changed(scenarios.generate("setting-1", 0, sources=50)), 3),
    "wide": (wide, 5),
    "100k-rows": (lambda: large(100_000), 1),
}


def loop_seconds(draw: scenarios.Draw, replicates: int) -> float:
    """CPU seconds per replicate. The loop is spared the target's work and the designs."""
    import statsmodels.api as sm

    from flower_tfl.data.inspection import load_table

    warnings.simplefilter("ignore")  # importing statsmodels turns some back on

    study, generator, seconds = draw.study, np.random.default_rng(1), 0.0

    def designs(name: str, frame: pd.DataFrame) -> list[np.ndarray]:
        table = load_table(study, frame, name)
        roles = ("tilting", "propensity", "outcome", "structural")
        matrices = [study.model(role).matrix(table.columns, table.rows).T.copy() for role in roles]
        return [*matrices, table.columns[study.treatment], table.columns[study.outcome]]

    means = designs("target", draw.target)[0].mean(axis=0)
    for name, frame in draw.sources.items():
        arrays, start = designs(name, frame), time.process_time()
        for _ in range(replicates):
            rows = generator.integers(len(frame), size=len(frame))
            t, x, z, eta, arm, y = (array[rows] for array in arrays)
            alpha = np.zeros(t.shape[1])
            for _ in range(25):
                rho = np.exp(t @ alpha)
                if np.abs(gap := rho @ t / len(t) - means).max() < 1e-8:
                    break
                alpha -= np.linalg.lstsq((t.T * rho) @ t / len(t), gap)[0]
            score = sm.GLM(arm, x, sm.families.Binomial()).fit().fittedvalues
            inverse = 1 / np.maximum(np.where(arm == 1, score, 1 - score), 0.01)
            for weights in (rho, np.ones(len(t))):
                fit = sm.GLM(y, z, sm.families.Binomial(), var_weights=weights).fit()
                _ = (weights * inverse * (y - fit.fittedvalues)) @ eta / len(t)
        seconds += time.process_time() - start
    return seconds / replicates


def measure(case: str) -> dict:
    from flower_tfl.runtime.simulation.engines import run_in_process
    from flower_tfl.runtime.simulation.given_sites import gather_sites

    make, replicates = CASES[case]
    draw = make()
    # A first, untimed run does the imports, and shows the bytes and the memory.
    given = [("target", draw.target), *draw.sources.items()]
    target, *sources = gather_sites(draw.study, given, 0, None)
    result, transfers = run_in_process(draw.study, target, sources)
    assert result.sites().status.isin(["target", "selected", "excluded"]).all(), result.summary()
    del target, sources
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )

    cpu, loop = [], []
    repeats = 3 if case.startswith("paper") else 1
    for _ in range(TURNS * repeats):
        start = time.process_time()
        for _ in range(repeats):
            tfl.simulate(draw.study, draw.target, draw.sources)
        cpu.append((time.process_time() - start) / repeats)
        loop.append(251 * loop_seconds(draw, replicates) if replicates else 0)
    down, up = ([len(one.payload) for one in transfers if one.is_reply == way] for way in (0, 1))
    return {
        "cpu": statistics.median(cpu),
        "ratios": list(np.quantile(np.divide(loop, cpu), [0.5, 0.25, 0.75])),
        "peak": peak,
        "avx512": FEATURES.get("X86_V4", False)
        or any(one.get("architecture") in ("SkylakeX", "Cooperlake") for one in threadpool_info()),
        "down": max(down) / 1000,
        "up": max(up) / 1000,
    }


def in_child(case: str, without_avx512: bool) -> dict:
    settings = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    if without_avx512:
        settings["NPY_DISABLE_CPU_FEATURES"] = "X86_V4 AVX512_ICL AVX512_SPR"
        settings["OPENBLAS_CORETYPE"] = "Haswell"
    command = [sys.executable, __file__, "--child", case]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    found = json.loads(done.stdout)
    assert not (without_avx512 and found["avx512"]), "AVX-512 could not be switched off"
    return found


def help_seconds() -> float:
    times = []
    for _ in range(9):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "flower_tfl", "--help"], stdout=subprocess.DEVNULL, check=True
        )
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main(cases: list[str]) -> None:
    kinds = {"AVX2": True, "AVX-512": False} if FEATURES.get("X86_V4") else {"Here": False}
    rows = []
    for case in cases:
        rows.append([case])
        for one in (in_child(case, without) for without in kinds.values()):
            ratio = (
                "{:.0f} ({:.0f} to {:.0f})".format(*one["ratios"]) if any(one["ratios"]) else "–"
            )
            rows[-1] += [f"{one['cpu']:.2f}", ratio]
        rows[-1] += [f"{one['peak']:.0f}", f"{one['down']:.0f} / {one['up']:.0f}"]
    timed = [f"{kind}: {what}" for kind in kinds for what in ("CPU s", "times the loop")]
    print_table(["Case", *timed, "Peak MiB", "kB per source, down / up"], rows)
    print(f"`flower-tfl --help`: {help_seconds():.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:] or list(CASES))
