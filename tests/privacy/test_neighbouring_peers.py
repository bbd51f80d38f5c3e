"""What a peer, and whoever carries its messages, hear from two sites one patient apart."""

import shutil

import pytest
from helpers import patients, study, write_site
from neighbours import Neighbours, combine_step, reply_to, request_of, send
from peer_networks import introduce
from private_networks import OPTED_IN, PRIVATE

import flower_tfl as tfl
from flower_tfl.privacy.peers import make_key
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.files import to_text

pytest.importorskip("cryptography", minversion="47")


@pytest.fixture
def both(tmp_path, monkeypatch):
    """Both are `home`, with one key, and `west` is their peer."""
    sites = Neighbours.write(tmp_path, monkeypatch, OPTED_IN)
    without, with_patient = sites.files
    introduce({"home": without, "west": write_site(tmp_path, "west", patients(1))})
    for suffix in (".toml", ".key"):
        shutil.copy(without.with_suffix(suffix), with_patient.with_suffix(suffix))
    return sites


@pytest.fixture
def west(both, tmp_path):
    return tfl.Site.load(tmp_path / "west" / "site.toml")._peers()


def seen_and_opened(sealed, peer):
    """Sealing is random, so the bytes differ. The label and the content must not."""
    return sealed.sender, sealed.request_id, sealed.status, to_text(peer.open(sealed))


def test_as_a_source(both, west):
    for seed in (0, 1, 0, 2, 3):
        request = west.seal_request(request_of(study(**PRIVATE), "west", seed))
        message = flower_records.request_to_records(request)
        heard = both.each(lambda file, message=message: send(file, message))
        first, second = (flower_records.reply_from_records(own.content) for own in heard)
        assert seen_and_opened(first, west) == seen_and_opened(second, west)
        assert first.status == ("declined" if seed == 3 else "answered")


def test_a_request_that_a_stranger_signed_in_a_peers_name(both, west):
    listed_key = (public := west.site_file.with_suffix(".pub")).read_bytes()
    make_key(west.site_file, "west", replace=True)
    public.write_bytes(listed_key)
    request = west.seal_request(request_of(study(**PRIVATE), "west"))
    heard = both.hear(flower_records.request_to_records(request))
    assert heard.code == "unverified_request" and not both.reads


@pytest.mark.slow
def test_as_the_target(both, west):
    heard = both.each(lambda file: send(file, flower_records.study_to_records(study(**PRIVATE))))
    first, second = (flower_records.request_from_records(own.content) for own in heard)
    assert seen_and_opened(first, west) == seen_and_opened(second, west)
    request = west.open(first)
    reply = reply_to(request, "west")
    for replies in ([west.seal_reply(reply, request)], [reply], []):
        step = combine_step(request, replies, REQUEST=first.encoded)
        assert both.hear(step).code == "done"
    others = request_of(study(**PRIVATE), "west")
    step = combine_step(others, [], REQUEST=west.seal_request(others).encoded)
    assert both.hear(step).code == "bad_request" and not both.reads
    assert both.hear(combine_step(request, [reply])).code == "target_unusable" and not both.reads
