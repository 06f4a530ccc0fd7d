"""Two gloo processes on loopback against one process."""

import json
import os
import socket
from pathlib import Path

import pytest
import torch
from conftest import ROOT, python
from tiny_encoders import tiny_encoder

from tagger import Tagger


def launch(*program):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}".split()
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)}
    run = python(*launcher, "--", *program, text=True, env=environment)
    assert run.returncode == 0, run.stderr
    return run


def torchrun(command):
    run = launch(ROOT / "tag.py", *command.split())
    assert run.stderr.count("Tagging accuracy") == 1
    return json.loads(Path("metrics").read_text())


@pytest.mark.slow
def test_em_and_tagging_match_one_process(cli):
    command = "endev -t ensup enraw --method em --loss cross_entropy --metrics metrics"
    shared = torchrun(f"{command} --model two -o two.output")
    alone = cli.metrics(command, "-m one")
    assert Path("two.output").read_text() == Path("tagged").read_text()
    assert shared["cross_entropy"] == pytest.approx(alone["cross_entropy"], rel=1e-5)
    torch.testing.assert_close(Tagger.load("two").B, Tagger.load("one").B, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("pretrained", [False, True])
@pytest.mark.slow
def test_sgd_matches_the_accuracy_of_one_process(cli, pretrained):
    flags = f"--pretrained {tiny_encoder('wordpiece')}" if pretrained else "--crf --awesome"
    command = f"endev -t ensup {flags} --max_steps 2000 --metrics metrics"
    noise = 0.03 if pretrained else 0.015  # the seed alone moves the tiny encoder's accuracy by 0.016
    assert torchrun(command)["accuracy"]["all"] == pytest.approx(cli.metrics(command)["accuracy"]["all"], abs=noise)


USERS_SCRIPT = """
import os, sys
import torch.distributed as dist
import tag
from tagger import Tagger

rank = os.environ["RANK"]
sys.argv[1:] = [f"shard{rank}", "-m", "m"]
assert tag.main() == 0  # the program itself, but with other flags in each process
dist.init_process_group("gloo", init_method=f"file://{os.getcwd()}/group", rank=int(rank), world_size=2)
model = Tagger.load("m")
with open(f"tags{rank}", "w") as out:
    print(model.tag([line.split() for line in open(f"shard{rank}")]), file=out)
model.save(f"copy{rank}")
assert tag.main(["icdev", "-t", "icsup", "-m", f"own{rank}", "-o", f"own{rank}.output"]) == 0
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_in_a_users_own_script_each_process_works_alone(cli):
    cli("icdev -t icsup -m m")
    Path("script.py").write_text(USERS_SCRIPT)
    Path("shard0").write_text("1 1\n1\n")
    Path("shard1").write_text("3 3\n3\n")
    assert launch("script.py").stderr.count("Tagging accuracy") == 2
    for rank, (word, tag) in enumerate(["1C", "3H"]):
        assert Path(f"tags{rank}").read_text() == f"{[[tag, tag], [tag]]}\n"
        assert Path(f"shard{rank}.output").read_text().split() == [f"{word}/{tag}"] * 3
        assert Tagger.load(f"copy{rank}").kind == Tagger.load(f"own{rank}").kind == "hmm"
