"""Photos under a budget."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.images.task import Images
from tests.support.noisy_surveys import distance, privately_agreed


def photos(folder, counts, dtype=np.uint8):
    draw = np.random.default_rng(0)
    for name, count in counts.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            Image.fromarray(draw.integers(0, 255, (4, 4), dtype)).save(folder / name / f"{number}.png")
    return Client(0, 1, folder, "north")


def agreed(client, **config):
    task = Images({"model": "test_efficientnet", "imageSize": 32} | config)
    task.data_dir = client.data_dir / "evaluator"
    privately_agreed(task, [client])
    return task


@pytest.fixture(scope="module")
def pets(tmp_path_factory):
    client = photos(tmp_path_factory.mktemp("pets"), {"cat": 40, "dog": 40, "ann smith": 1, "cat/tom": 9, "dog/tom": 9})
    (client.data_dir / "cat" / "broken.png").write_bytes(b"\x89PNG")
    return client


def test_only_a_common_or_declared_class_is_named(pets):
    assert agreed(pets).agreement["labels"] == ["cat", "dog"]
    assert agreed(pets, classes=["Cat", "dog", "emu"]).agreement["labels"] == ["cat", "dog", "emu"]


def test_a_broken_photo_and_an_unknown_class_count_as_nothing_and_a_folder_as_one_person(pets):
    data = agreed(pets, testFraction=0).train_data(pets)
    assert (len(data), len(set(data.persons.tolist()))) == (98, 81)


@pytest.mark.parametrize("question", [{}, {"known": ["cat", "cat", "emu"]}])
def test_one_person_moves_the_counts_by_at_most_2_and_no_other_photo(tmp_path, pets, question):
    task, found = agreed(pets, testFraction=0.5), []
    for number, own in enumerate([{}, {"cat/me": 9, "emu/me": 3}, {"owl/me": 5}]):
        client = photos(tmp_path / str(number), {"cat": 6, "dog": 6} | own)
        files = {path.relative_to(client.data_dir) for path, _ in task.train_data(client)._files}
        found.append((task.count_privately(client, question, True), {it for it in files if "me" not in it.parts}))
    assert all(distance(one[0], other[0]) <= 2 and one[1] == other[1] for one in found for other in found)
    assert task.count_privately(Client(0, 1, tmp_path / "absent"), question, False).shape == found[0][0].shape


def test_a_users_own_split_is_kept(tmp_path, pets):
    client, task = photos(tmp_path, {"train/cat": 5, "val/dog": 3, "backup/cat": 2}), agreed(pets)
    assert (len(task.train_data(client)), len(task.test_data(client))) == (5, 3)


def test_a_missing_class_stops_it(pets):
    with pytest.raises(InputError, match=r'a class other than those known; .*classes: \["cat", "emu", '):
        agreed(pets, classes=["cat", "emu"])


def test_deep_images_need_their_range(tmp_path):
    client = photos(tmp_path, {"a": 40, "b": 40}, np.uint16)
    with pytest.raises(InputError, match=r"more than 8 bits; .*pixelRange"):
        agreed(client)
    assert len(agreed(client, pixelRange=[0, 255], testFraction=0).train_data(client)) == 80


def test_a_pretrained_model_trains_its_classifier_and_never_a_batch_norm(pets):
    def trained(**config):
        return {name for name, it in agreed(pets, **config).model().named_parameters() if it.requires_grad}

    assert trained() == {"classifier.weight", "classifier.bias"}
    assert {"conv_stem.weight", "bn1.weight"} & trained(freezeBackbone=False) == {"conv_stem.weight"}


def test_a_new_model_has_group_norms_with_their_activations_also_once_published(pets):
    task = agreed(pets, pretrained=False)
    loaded = Images(task.config)
    loaded.agreement = task.published(task.config)[1]
    model = loaded.model()
    model.load_state_dict(task.initial_model().state_dict())
    assert [type(it) for it in model.bn1] == [nn.GroupNorm, nn.Identity, nn.SiLU]
    inputs = torch.randn(2, 3, 32, 32)
    torch.testing.assert_close(model.train()(inputs)[:1], model(inputs[:1]), atol=1e-4, rtol=1e-3)
