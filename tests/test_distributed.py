"""Two gloo processes on loopback against one process."""

import json
import os
import socket
from pathlib import Path

import pytest
import torch
from conftest import ROOT, python

from tagger import Tagger


def torchrun(command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}".split()
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    run = python(
        *launch, "--", ROOT / "tag.py", *command.split(), text=True, env=os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    )
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("Tagging accuracy") == 1
    return json.loads(Path("metrics").read_text())


def test_em_and_tagging_match_one_process(cli):
    command = "endev -t ensup enraw --method em --loss cross_entropy --metrics metrics"
    shared = torchrun(f"{command} --model two -o two.output")
    alone = cli.metrics(command, "-m one")
    assert Path("two.output").read_text() == Path("tagged").read_text()
    assert shared["cross_entropy"] == pytest.approx(alone["cross_entropy"], rel=1e-5)
    torch.testing.assert_close(Tagger.load("two").B, Tagger.load("one").B, atol=1e-5, rtol=1e-3)


def test_sgd_matches_the_accuracy_of_one_process(cli):
    command = "endev -t ensup --crf --awesome --max_steps 2000 --metrics metrics"
    assert torchrun(command)["accuracy"]["all"] == pytest.approx(cli.metrics(command)["accuracy"]["all"], abs=0.015)
