"""The long form of tests/round/test_properties.py: many whole studies, drawn at random.

    python benchmarks/random_study_properties.py [--studies 5000] [--first 0] [--processes N]

It resumes from benchmarks/out/properties.jsonl; delete that to start afresh.
"""

import argparse
import os
import sys
import traceback
from collections import Counter
from pathlib import Path

from runner import OUT, Job, print_table, run_all

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from properties import check


def work(job: Job) -> dict:
    case, number = job
    try:
        return {"case": case, "number": number, "made": check(number)}
    except Exception:
        return {"case": case, "number": number, "made": [], "fault": traceback.format_exc()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    jobs = [("study", options.first + number) for number in range(options.studies)]
    records = run_all(OUT / "properties.jsonl", work, jobs, options.processes)
    faults = [record for record in records if "fault" in record]
    for record in faults:
        print(f"Seed {record['number']}:\n{record['fault']}")
    made = Counter(name for record in records for name in record["made"])
    print_table(["", "Studies"], [("drawn", len(records)), *made.items(), ("faults", len(faults))])
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
