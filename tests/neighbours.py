"""Two sites that are the same but for one patient, and all that a sender hears from each."""

import json
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from flwr.app import ConfigRecord, Context, Message, RecordDict
from helpers import patients, write_site, write_toml

from flower_tfl import clients
from flower_tfl.clients.holding import ask, ask_privately, respond
from flower_tfl.privacy.private.noisy_sums import GRID, rehearsal_noise
from flower_tfl.protocol import flower_records
from flower_tfl.runtime.flower_internals.processes import task_identity
from flower_tfl.runtime.simulation.given_sites import gather_sites

ROWS = patients(0).assign(hiv=0, mrn=lambda frame: frame.index)
ONE_MORE = {"y": 1, "a": 1, "age": 103.0, "sex": "M", "ckd": 1, "stage": "I", "hiv": 1, "mrn": 999}


def with_patient(**changes):
    return pd.concat([ROWS, pd.DataFrame([ONE_MORE | changes])], ignore_index=True)


class SharedNoise:
    """Gives the second site the noisy sums of the first, and checks each sum's sensitivity.

    All that follows the sums must then be the same at both sites, to the byte.
    """

    def __init__(self):
        self.unmatched, self.is_first, self.matched = [], True, 0
        self.noise = rehearsal_noise(0)

    def __call__(self, totals, sd):
        if self.is_first:
            self.unmatched.append((totals, sd, self.noise(totals, sd)))
            return self.unmatched[-1][2]
        first_totals, first_sd, noisy = self.unmatched.pop(0)
        assert sd == first_sd and np.linalg.norm(totals - first_totals) <= GRID
        self.matched += 1
        return noisy


@dataclass(frozen=True)
class Heard:
    """`wire` is every byte of a node's answer. `code` is a refusal's, or else names the answer."""

    wire: object
    code: str
    content: RecordDict | None = field(compare=False, default=None)


def send(site_file, content, is_target=True):
    """Give one message to the ClientApp of a site."""
    config = {"tfl-site": str(site_file)}
    if is_target:
        config["tfl-results"] = str(site_file.with_name("results"))
    with task_identity():
        message = Message(content, 1, flower_records.MESSAGE_TYPE)
        answer = clients.app(message, Context(1, 1, config, RecordDict(), {}))
    if answer.has_error():
        return Heard((answer.error.code, answer.error.reason), "error")
    wire = {name: record.object_id for name, record in answer.content.items()}
    return Heard(wire, _code_of(answer.content), answer.content)


def _code_of(content):
    config = flower_records.config_of(content)
    if flower_records.REPLY not in config:
        return "request" if flower_records.REQUEST in config else "done"
    reply = flower_records.reply_from_records(content)
    if hasattr(reply, "status"):
        return f"sealed: {reply.status}"
    return "answer" if reply.has_answer else reply.content.code


@dataclass
class Neighbours:
    files: list[Path]
    noise: SharedNoise
    reads: list

    @classmethod
    def write(cls, folder, monkeypatch, policy, tables=None, name="home"):
        tables = (ROWS, with_patient()) if tables is None else tables
        files = [
            write_site(folder / place, name, table, policy=policy)
            for place, table in zip(("without", "with"), tables, strict=True)
        ]
        noise, reads = SharedNoise(), []
        monkeypatch.setattr("flower_tfl.clients.source.secure_noise", lambda: noise)

        def read_data(site):
            if site._file in files:
                reads.append(site._file)
            return site._data

        monkeypatch.setattr("flower_tfl.clients.site.Site._read_data", read_data)
        return cls(files, noise, reads)

    def each(self, act):
        """What `act` gives for each site file in turn."""
        self.reads.clear()
        outcomes = []
        for file in self.files:
            self.noise.is_first = file == self.files[0]
            outcomes.append(act(file))
        assert not self.noise.unmatched, "one site drew noise, and the other did not"
        return outcomes

    def hear(self, content, **role):
        """What both answer to one message, which must be the same."""
        first, second = self.each(lambda file: send(file, content, **role))
        assert first == second
        return first

    def set_policy(self, **policy):
        for file in self.files:
            write_toml(file, tomllib.loads(file.read_text()) | {"policy": policy})

    def decisions(self):
        """The last line of each site's log."""
        logs = [file.with_suffix(".audit.jsonl").read_text().splitlines() for file in self.files]
        return [json.loads(lines[-1])["decision"] for lines in logs]


def request_of(plan, name="home", seed=0, rows=None):
    """A request that no site with a file has made."""
    site = gather_sites(plan, [(name, patients(7) if rows is None else rows)], seed, None)[0]
    return ask_privately(site, plan) if plan.exchange == "private" else ask(site, plan).request


def reply_to(request, name="north"):
    rows = patients(1, 400).assign(hiv=lambda frame: frame.index % 2)
    return respond(gather_sites(request.study, [(name, rows)], 0, None)[0], lambda: request)


def combine_step(request, outcomes, **config):
    """`config` replaces parts of the message, by their names in `flower_records`."""
    content = flower_records.outcomes_to_records(request.study, request, outcomes)
    for name, value in config.items():
        flower_records.config_of(content)[getattr(flower_records, name)] = value
    return content


def message_of(**config):
    keys = {getattr(flower_records, name): value for name, value in config.items()}
    return RecordDict({flower_records.CONFIG: ConfigRecord(keys)})
