import io
import json
import math
import tracemalloc

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as flower
from flwr.supercore.task_identity import TaskIdentity
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko.algorithms.plan import Step
from apodotiko.errors import InputError
from apodotiko.transport.tensors import CONTROL_PREFIX, Header, Slot, narrow, read_header, widen
from tests.support.folding import Folding


@pytest.mark.parametrize("count", [1, 30, 300])
def test_the_mean_agrees_with_float64_to_float32_precision(tmp_path, count):
    random = np.random.default_rng(1)
    arrays, weights = random.normal(1, 1, (count, 70_001)).astype(np.float32), random.uniform(1, 100, count)
    result = Folding(tmp_path, {"w": arrays[0]}).fold([{"w": it} for it in arrays], list(weights))
    exact = np.average(arrays.astype(np.float64), axis=0, weights=weights)
    assert np.abs(result["w"].numpy() - exact).max() <= 4 * np.finfo(np.float32).eps * np.abs(exact).max()


def test_memory_does_not_grow_with_the_number_of_updates(tmp_path):
    folding, peaks = Folding(tmp_path, {"w": np.zeros(2**20)}), []
    update = folding.save({"w": np.ones(2**20)})
    for count in (40, 400):
        tracemalloc.start()
        folding.fold([update] * count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_floats_keep_their_type_and_do_not_overflow(tmp_path, dtype):
    large, fine = math.ldexp(0.75, math.frexp(torch.finfo(dtype).max)[1]), 1 + 2 * torch.finfo(dtype).eps
    first, second = ({"w": torch.tensor([large, value], dtype=dtype)} for value in (1, fine))
    result = Folding(tmp_path, first).fold([first, second], [60_000, 60_000])["w"]
    assert (result.dtype, result.tolist()) == (dtype, [large, 1 + torch.finfo(dtype).eps])


def test_integers_and_booleans_come_whole_from_the_heaviest_update(tmp_path):
    def tensors(count, flag):
        return {
            "count": torch.tensor(count),
            "flag": torch.tensor([flag]),
            "scalar": 1.0 * flag,
            "empty": torch.empty(0, 3),
        }

    result = Folding(tmp_path, tensors(0, False)).fold([tensors(5, False), tensors(2**62 + 1, True)], [1, 3])
    assert {name: it.tolist() for name, it in result.items()} == {
        "count": 2**62 + 1,
        "flag": [True],
        "scalar": 0.75,
        "empty": [],
    }


GOOD = {"a": [1.0, 2.0], "b": [3.0]}
BAD = {
    "b holds NaN or infinity": GOOD | {"b": [np.nan]},
    "a holds NaN or infinity": GOOD | {"a": [0, -np.inf]},
    "it lacks the tensor b": {"a": [1, 2]},
    "it has the unknown tensor c": GOOD | {"c": [1]},
    "a has the shape [1, 2], not [2]": GOOD | {"a": [[1, 2]]},
    "b has the type F64, not F32": GOOD | {"b": torch.ones(1, dtype=torch.float64)},
    "it is cut short": lambda content: content[:-1],
    "it has bytes after its last tensor": lambda content: content + b"0",
    "it is not safetensors, or its header is over 16 MiB": lambda content: b"\x80\x04pickle" + content,
    "it has format version 2, and this release knows 1; upgrade Apodotiko": lambda it: it.replace(b'n":"1"', b'n":"2"'),
}


@pytest.mark.parametrize("reason", BAD)
def test_a_bad_update_is_rejected_and_nothing_of_it_reaches_the_result(tmp_path, reason):
    folding = Folding(tmp_path, GOOD)
    bad = folding.save(GOOD if callable(BAD[reason]) else BAD[reason])
    if callable(BAD[reason]):
        bad.write_bytes(BAD[reason](bad.read_bytes()))
    result = folding.fold([GOOD, bad, {"a": [5, 6], "b": [7]}, tmp_path / "absent"], [3, 100, 1, 1])
    assert folding.outcome.rejected == {1: reason, 3: "it is not in the store"}
    assert {name: it.tolist() for name, it in result.items()} == {"a": [2, 3], "b": [4]}
    assert folding.fold([bad]) is None


@pytest.mark.parametrize("bad", [[0], [17], [31, 32], [69], list(range(32)), list(range(32, 64)), list(range(64, 70))])
@pytest.mark.parametrize("is_absent", [False, True])
def test_bad_updates_are_left_out_wherever_they_stand_among_many(tmp_path, bad, is_absent):
    updates = [{"a": np.full(70_000, float(n)), "count": torch.tensor(n), "z": [n]} for n in range(70)]
    folding, weights = Folding(tmp_path, updates[0]), [1 + n * 37 % 70 for n in range(70)]
    for number in bad:
        updates[number] = tmp_path / "absent" if is_absent else updates[number] | {"z": [np.nan]}
    result, good = folding.fold(updates, weights), [n for n in range(70) if n not in bad]
    mean = np.average(good, weights=[weights[n] for n in good])
    assert list(folding.outcome.rejected) == bad
    assert [result["a"].min().item(), result["a"].max().item(), result["z"].item()] == pytest.approx([mean] * 3)
    assert result["count"].item() == max(good, key=weights.__getitem__)


def test_an_update_with_nan_at_its_end_cannot_stop_the_fold_by_overflowing_at_its_start(tmp_path):
    folding = Folding(tmp_path, {"a": np.full(2**20, 3e38), "z": [0]})
    updates = [{"a": np.full(2**20, 3e38), "z": [np.nan]}, {"a": np.zeros(2**20), "z": [1]}]
    assert folding.fold(updates, encoding="deltas")["z"].item() == 1
    assert folding.outcome.rejected == {0: "z holds NaN or infinity"}


def test_a_model_that_would_overflow_is_never_written(tmp_path):
    folding = Folding(tmp_path, {"w": torch.tensor([60_000], dtype=torch.float16)})
    assert folding.fold([{"w": [60_000]}], encoding="deltas") is None
    assert folding.outcome.error == "w would overflow F16; lower the learning rates"


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        # The mean change is 2, then 3. Rate 0.5, both decays 0.5, epsilon 1. So m is 1, then 2, and v starts at 1.
        ("average", 0.5 * 2, 0.5 * 3),
        ("momentum", 0.5 * 2, 0.5 * (0.5 * 2 + 3)),
        ("adagrad", 0.5 * 1 / (5**0.5 + 1), 0.5 * 2 / (14**0.5 + 1)),
        ("adam", 0.5 * 1 / (2.5**0.5 + 1), 0.5 * 2 / (5.75**0.5 + 1)),
        ("yogi", 0.5 * 1 / (3**0.5 + 1), 0.5 * 2 / (7.5**0.5 + 1)),
    ],
)
@pytest.mark.parametrize("deltas", [False, True])
def test_server_steps_follow_their_equations_and_leave_buffers_averaged(tmp_path, name, first, second, deltas):
    folding, weight = Folding(tmp_path, {"w": [1], "variance": [9]}, '["variance"]'), 1
    for change, movement in ((2, first), (3, second)):
        updates = [{"w": [weight * (not deltas) + change + it], "variance": [0.5 + it / 4]} for it in (-1, 1)]
        result = folding.fold(updates, encoding="deltas" if deltas else "weights", step=Step(name, 0.5, 0.5, 0.5, 1))
        weight += movement
        assert (result["w"].item(), result["variance"].item()) == pytest.approx((weight, 0.5))


def test_amsgrad_divides_by_the_largest_second_moment_so_far(tmp_path):
    folding, step = Folding(tmp_path, {"w": [0]}), Step("amsgrad", 1, 0.5, 0.75, 1)
    # m is 2, 1 and 4.5. v is 4, 3 and 18.25, so the second step still divides by the root of 4.
    ends = [folding.fold([{"w": [change]}], encoding="deltas", step=step)["w"].item() for change in (4, 0, 8)]
    assert ends == pytest.approx([2 / 3, 1, 1 + 4.5 / (18.25**0.5 + 1)])


def test_the_orthogonal_step_looks_ahead_and_evens_a_matrix_but_not_a_vector(tmp_path):
    folding, step = Folding(tmp_path, {"w": np.zeros((2, 2)), "b": [0, 0]}), Step("orthogonal", 2, 0.5)
    change = {"w": np.array([[0, 7.0], [1, 0]]), "b": [7, 1]}
    # The momentum is 1, then 1.5 times the change; looking ahead gives 1.5, then 1.75. 7² + 1² = 5² + 5².
    for moved in (2 * 1.5, 2 * (1.5 + 1.75)):
        result = folding.fold([change], encoding="deltas", step=step)
        assert result["w"].numpy() == pytest.approx(moved * np.array([[0, 5], [5, 0]]), rel=0.01)
        assert result["b"].tolist() == pytest.approx([7 * moved, moved])


@pytest.mark.parametrize("shape", [(65, 8), (10, 4, 3, 3), (257, 600), (1, 9), (9, 1), (3, 0), ()])
def test_the_orthogonal_step_agrees_with_an_svd_of_each_block_of_rows(tmp_path, shape):
    change, folding = np.random.default_rng(1).normal(size=shape), Folding(tmp_path, {"w": np.zeros(shape)})
    result = folding.fold([{"w": change}], encoding="deltas", step=Step("orthogonal"))["w"].numpy()
    assert result.shape == shape
    for start in range(0, len(np.atleast_1d(change)) if change.size else 0, 128):
        block, moved = (np.atleast_1d(it)[start : start + 128] for it in (change, result))
        left, values, right = np.linalg.svd(block.reshape(len(block), -1), full_matrices=False)
        assert moved.ravel() == pytest.approx((left @ right).ravel() * np.sqrt(np.mean(values**2)), abs=0.01)


def test_the_orthogonal_step_leaves_a_matrix_that_did_not_change(tmp_path):
    folding = Folding(tmp_path, {"w": np.eye(2)})
    assert folding.fold([{"w": np.eye(2)}], step=Step("orthogonal"))["w"].tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("size", [1e-30, 1e-3])
def test_the_relative_step_is_a_share_of_each_tensors_spread_however_small_the_change(tmp_path, size):
    start = {"w": np.array([[4.0, -4], [-4, 4]]), "gain": [1, 1], "rare": [3, -3, 3, -3], "still": [5, 7]}
    change = {"w": np.array([[0, 7.0], [7, 0]]), "gain": [2, -2], "rare": [0, 0, 0, 9], "still": [0, 0]}
    scaled = {name: size * np.array(it) for name, it in change.items()}
    result = Folding(tmp_path, start).fold([scaled], encoding="deltas", step=Step("relative", 0.5))
    assert result["w"].numpy() == pytest.approx(np.array([[4, -2], [-2, 4]]), rel=0.01)
    assert result["gain"].tolist() == pytest.approx([1.01, 0.99])
    assert (result["rare"].tolist(), result["still"].tolist()) == ([3, -3, 3, -1.5], [5, 7])


@pytest.mark.parametrize("size", [1, 1e30])
def test_the_relative_step_is_never_smaller_than_the_clients_own(tmp_path, size):
    change = {"w": size * np.array([[0, 7.0], [7, 0]]), "bias": [size * 50]}
    folding = Folding(tmp_path, {"w": np.eye(2), "bias": [0]})
    result = folding.fold([change], encoding="deltas", step=Step("relative", 0.5))
    assert result["w"].numpy() == pytest.approx(np.eye(2) + change["w"], abs=1e-6 * size)
    assert result["bias"].tolist() == pytest.approx(change["bias"])


def relative_move(folder, change):
    return (
        Folding(folder, {"w": np.zeros(change.shape)})
        .fold([{"w": change}], encoding="deltas", step=Step("relative"))["w"]
        .numpy()
    )


def test_the_relative_step_moves_least_along_the_steepest_and_the_faintest_directions(tmp_path):
    # Every row has an equal part in each of these directions, so evening the rows changes nothing.
    directions = np.kron(*[np.array([[1, 1], [1, -1]])] * 2) / 2
    strengths = np.sqrt([3.49, 0.4, 0.11, 1e-4])
    steepest, *middle, faintest = np.diag(directions @ relative_move(tmp_path, directions * strengths))
    # s / sqrt((s² + 0.01) (s² + 2)), since the mean square is 1.
    assert np.array([steepest, *middle, faintest]) / steepest == pytest.approx([1, 1.496, 1.547, 0.165], rel=0.01)


def test_the_relative_step_moves_a_rare_row_nearly_as_far_as_a_common_one_and_an_unused_row_not_at_all(tmp_path):
    moved = relative_move(tmp_path, np.array([[10.0, 0], [0, 10], [2, 0], [0, 0]]))
    common, _, rare, unused = np.linalg.norm(moved, axis=1)
    assert (rare / common, unused) == pytest.approx((0.83, 0), abs=0.01)


@pytest.mark.parametrize(("before", "after", "moved"), [("yogi", "orthogonal", 1.5), ("momentum", "adam", 0.25)])
def test_moments_of_another_kind_of_step_start_afresh(tmp_path, before, after, moved):
    folding = Folding(tmp_path, {"w": [0, 0]})
    start = folding.fold([{"w": [5, 9]}], encoding="deltas", step=Step(before, 1, 0.5))["w"]
    end = folding.fold([{"w": [1, 1]}], encoding="deltas", step=Step(after, 1, 0.5, 0.5, 1))["w"]
    assert (end - start).tolist() == pytest.approx([moved, moved])


def test_scaffolds_server_variate_moves_by_the_share_of_the_fleet_that_answered(tmp_path):
    control = CONTROL_PREFIX + "w"
    updates = [{"w": [0], control: [2]}, {"w": [4], control: [6]}]
    result = Folding(tmp_path, {"w": [0], control: [1]}).fold(updates, [1, 3], fleet_size=8)
    assert (result["w"].item(), result[control].item()) == (3, 1 + (2 + 6) / 8)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("average", lambda: flower.FedAvg()),
        ("momentum", lambda: flower.FedAvgM(server_learning_rate=0.1, server_momentum=0.9)),
        ("adagrad", lambda: flower.FedAdagrad(eta=0.1, tau=1e-9)),
        ("yogi", lambda: flower.FedYogi(eta=0.1, beta_1=0.9, beta_2=0.99, tau=1e-9)),
        ("adam", lambda: flower.FedAdam(eta=0.1, beta_1=0.9, beta_2=0.99, tau=1e-9)),
    ],
)
def test_flower_gets_the_same_from_the_same_arrays(tmp_path, monkeypatch, name, theirs):
    for attribute in ("_task_id", "_run_id", "_node_id"):
        monkeypatch.setattr(TaskIdentity, attribute, 1)
    random, strategy = np.random.default_rng(1), theirs()
    model = random.normal(size=50).astype(np.float32)
    folding = Folding(tmp_path, {"w": model})
    for round in (1, 2, 3):
        updates, counts = [model + random.normal(size=50).astype(np.float32) for _ in range(3)], [10, 20, 70]
        contents = [
            RecordDict({"arrays": ArrayRecord({"w": Array(it)}), "metrics": MetricRecord({"num-examples": count})})
            for it, count in zip(updates, counts, strict=True)
        ]
        strategy.current_arrays = ArrayRecord({"w": Array(model)}) if name == "momentum" else {"w": model}
        replies = [Message(it, reply_to=Message(RecordDict(), 1, "train")) for it in contents]
        expected = strategy.aggregate_train(round, replies)[0]["w"].numpy()
        # Flower's FedAdam corrects the moments' bias through its rate; Reddi et al. do not.
        correction = np.sqrt(1 - 0.99 ** (round + 1)) / (1 - 0.9 ** (round + 1)) if name == "adam" else 1
        step = Step(name, 1 if name == "average" else 0.1 * correction, 0 if name == "adagrad" else 0.9, 0.99, 1e-9)
        model = folding.fold([{"w": it} for it in updates], counts, step=step)["w"].numpy()
        assert model == pytest.approx(expected, abs=2e-5)


@given(st.lists(st.floats(width=32, allow_nan=False, allow_infinity=False), min_size=1))
def test_bfloat16_rounds_as_torch_does(values):
    assert widen(narrow(np.array(values), "BF16"), "BF16").tolist() == torch.tensor(values).bfloat16().tolist()


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["F32", "", "1"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["dtype", "shape", "data_offsets"]), inner)
    ),
    max_leaves=8,
)


@settings(max_examples=400)
@given(st.sampled_from(["w", "__metadata__", "x"]), st.sampled_from([None, "dtype", "shape", "data_offsets"]), JSON)
def test_a_fuzzed_header_is_refused_or_describes_exactly_the_file(name, field, junk):
    entries = json.loads(Header([Slot("w", "F32", (2, 2))], {}).encode()[8:])
    entries[name] = junk if field is None else entries.get(name, {}) | {field: junk}
    text = json.dumps(entries).encode()
    content = len(text).to_bytes(8, "little") + text + bytes(16)
    try:
        assert sum(slot.bytes for slot in read_header(io.BytesIO(content), len(content)).slots) == 16
    except InputError as error:
        assert str(error).startswith("it")
