"""A model gives the same tags in any process or thread, and so does the original afterwards."""

import copy
import gzip
import multiprocessing
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
import torch
from conftest import FIXTURES, ROOT, python
from variants import WORDS

import chaintag

PATHS = [*sorted(FIXTURES.glob("v2/*.pkl")), FIXTURES / "columns/v2.pkl", FIXTURES / "spans/v2-pretrained.pkl"]


@pytest.fixture(params=PATHS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def job(request):
    """A model that has tagged already, some chunks of sentences, and their tags."""
    model = chaintag.load(request.param)
    sentences = (
        [[{"word": word, "2": "N"} for word in words] for words in WORDS] if "spans" in request.param.parts else WORDS
    )
    chunks = [sentences[:10], sentences[10:]]
    return model, chunks, list(map(model.tag, chunks))


@pytest.fixture(scope="module", params=["fork", "spawn"])
def pool(request):
    with multiprocessing.get_context(request.param).Pool(1) as pool:
        yield pool


@pytest.mark.slow
def test_in_a_pool_of_processes(job, pool):
    model, chunks, tags = job
    assert pool.map_async(model.tag, chunks).get(120) == tags
    assert not any(tensor.is_shared() for tensor in model._pipeline.network.state_dict().values())
    assert list(map(model.tag, chunks)) == tags


@pytest.mark.slow
def test_in_joblib(job):
    model, chunks, tags = job
    assert joblib.Parallel(2)(map(joblib.delayed(model.tag), chunks)) == tags == list(map(model.tag, chunks))


def test_in_threads(job):
    model, chunks, tags = job
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(model.tag, chunks * 4)) == tags * 4


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))], ids=["deepcopy", "pickle"]
)
def test_a_copy_is_a_model_of_its_own(job, duplicate):
    model, chunks, tags = job
    twin = duplicate(model)
    assert list(map(twin.tag, chunks)) == tags
    for tensor in twin._pipeline.network.parameters():
        tensor.detach().zero_()
    assert list(map(model.tag, chunks)) == tags


def test_sharing_a_models_memory_does_not_change_its_tags(job):
    model, chunks, tags = job
    model._pipeline.network.share_memory()
    assert list(map(model.tag, chunks)) == tags


IN_A_CHILD = """
import multiprocessing, sys, torch, chaintag

if __name__ == "__main__":
    torch.set_num_threads(2)
    model, sentences = chaintag.load(sys.argv[1]), [["The", "ferry", "left", "."] * 5] * 2000
    tags = model.tag(sentences)
    with multiprocessing.get_context(sys.argv[2]).Pool(1) as pool:
        assert pool.apply_async(model.tag, [sentences]).get(60) == tags
"""


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), [("neural-awesome", "fork"), ("hmm-order2", "fork"), ("hmm", "spawn")])
def test_after_torch_has_used_threads_and_beside_a_users_own_hmm(tmp_path, kind, method):
    (tmp_path / "hmm.py").write_text("MINE = True")
    (tmp_path / "script.py").write_text(IN_A_CHILD)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = python("script.py", FIXTURES / f"v2/{kind}.pkl", method, cwd=tmp_path, env=environment, text=True)
    assert run.returncode == 0, run.stderr


DUMPS = {
    **{f"protocol {n}": lambda model, path, n=n: path.write_bytes(pickle.dumps(model, n)) for n in (0, 2, 5)},
    "joblib": joblib.dump,
    "torch": torch.save,
}


@pytest.mark.parametrize("dump", DUMPS.values(), ids=DUMPS)
@pytest.mark.parametrize(("name", "frozen"), [("v3/hmm", False), ("v3/crf-awesome", True), ("columns/v3", False)])
def test_a_pickle_names_no_private_module_and_opens_as_a_model(cli, tmp_path, dump, name, frozen):
    path, pickled = FIXTURES / f"{name}.pkl", tmp_path / "pickled"
    dump(chaintag.load(path, frozen=frozen), pickled)
    assert b"chaintag." not in pickled.read_bytes()
    assert cli.jsonl(FIXTURES / "input", "-m", pickled) == cli.jsonl(FIXTURES / "input", "-m", path)
    again = pickle.loads(pickle.dumps(chaintag.load(pickled, frozen=frozen)))
    assert again.tag(WORDS) == chaintag.load(path).tag(WORDS)


def test_opening_a_pickle_runs_none_of_it(cli, tmp_path):
    class Harmful:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    model = chaintag.load(FIXTURES / "v3/hmm.pkl")
    (tmp_path / "one").write_bytes(pickle.dumps([Harmful(), model]))
    (tmp_path / "two").write_bytes(pickle.dumps([model, chaintag.load(FIXTURES / "v3/crf.pkl")]))
    (tmp_path / "cut").write_bytes(pickle.dumps(model)[:500])
    (tmp_path / "old").write_bytes(gzip.decompress((FIXTURES / "pickles/hmm.pickle.gz").read_bytes()))
    cli("endev -m one")
    assert not (tmp_path / "ran").exists()
    assert "2 models" in cli.fails("endev -m two") and "damaged" in cli.fails("endev -m cut")
    assert "call its save method" in cli.fails("endev -m old")
