"""What PyTorch users bring, each against the plain training loop that they would have written."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

import apodotiko
from apodotiko_client.agent.function import ClientFunction
from tests.support.bench import Bench
from tests.support.servers import http_server

DICE = torch.Generator().manual_seed(0)
INPUTS, LABELS = 3 * torch.randn(10, 4, generator=DICE), torch.randint(2, (10,), generator=DICE)
ROWS = TensorDataset(INPUTS, LABELS)


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    monkeypatch.setenv("APODOTIKO_CPU", "1")


class InOrder(apodotiko.Task):
    def model(self):
        return nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 2))

    def train_data(self, client):
        return DataLoader(ROWS, 4)

    def test_data(self, client):
        return self.train_data(client)


def giving(data):
    return type("Giving", (InOrder,), {"train_data": lambda self, client: data()})()


def first_model(bench):
    model = bench.task.model()
    model.load_state_dict(bench.tensors("model"))
    return model


def by_hand(bench, batches=None, optimizer=lambda it: torch.optim.SGD(it.parameters(), 0.1), clip=None, autocast=False):
    model = first_model(bench)
    stepper = optimizer(model)
    for inputs, labels in batches or DataLoader(ROWS, 4):
        stepper.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, autocast):
            loss = cross_entropy(model(inputs).float(), labels)
        loss.backward()
        if clip:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        stepper.step()
    return model.state_dict()


class Stream(IterableDataset):
    def __iter__(self):
        return iter(zip(INPUTS, LABELS, strict=True))


class SizedStream(Stream):
    def __len__(self):
        return len(LABELS)


@pytest.mark.parametrize(
    "data",
    [
        Stream,
        SizedStream,
        lambda: DataLoader(ROWS, 4),
        lambda: DataLoader(Stream(), 4),
        lambda: DataLoader(ROWS, batch_sampler=[[0, 1, 2, 3], [4, 5, 6, 7], [8, 9]]),
    ],
)
def test_streams_and_loaders_train_and_are_counted(tmp_path, data):
    bench = Bench(tmp_path, giving(data), epochs=2)
    assert_close(bench.fit(), by_hand(bench, 2 * list(DataLoader(ROWS, 4))))
    assert (bench.fitted.samples, bench.fitted.trained_samples) == (10, 20)
    bench.fit(max_samples=4)
    assert (bench.fitted.samples, bench.fitted.trained_samples) == (10, 4)
    assert bench.ask("count", 0, bench.inputs(0)).samples == 10
    reply = bench.evaluate()
    assert (reply.samples, bench.traits.has_central_test) == (10, True)
    assert reply.metrics["loss"] == pytest.approx(cross_entropy(first_model(bench)(INPUTS), LABELS).item())


def test_an_empty_stream_sits_out(tmp_path):
    bench = Bench(tmp_path, giving(type("Empty", (Stream,), {"__iter__": lambda self: iter(())})))
    assert not bench.traits.has_central_test and bench.evaluate(0).samples == 0
    with pytest.raises(AssertionError, match="no training samples"):
        bench.fit()


def test_a_sampler_picks_the_rows_and_its_generator_shuffles_each_round_anew(tmp_path):
    def loader():
        return DataLoader(ROWS, 2, sampler=SubsetRandomSampler(range(7), torch.Generator().manual_seed(5)))

    bench = Bench(tmp_path, giving(loader), batchSize=None)
    later = bench.fit(model_round=1, shuffle_seed=1)
    assert_close(first := bench.fit(), by_hand(bench, loader()))
    assert bench.fitted.samples == 7 and not torch.equal(first["0.weight"], later["0.weight"])
    assert_close(bench.fit(model_round=1, shuffle_seed=1, function=bench.new_function()), later, rtol=0, atol=0)


def test_rows_of_different_lengths_need_collate_and_train_with_it(tmp_path):
    class Sentences(apodotiko.Task):
        def model(self):
            return nn.EmbeddingBag(5, 2, padding_idx=0)

        def train_data(self, client):
            return [(torch.full((1 + row,), 1 + row), row % 2) for row in range(4)]

        test_data = train_data

    class Padded(Sentences):
        def collate(self, samples):
            words, labels = zip(*samples, strict=True)
            return pad_sequence(words, batch_first=True), torch.tensor(labels)

    with pytest.raises(AssertionError, match=r"write collate\(samples\)"):
        Bench(tmp_path / "bare", Sentences()).fit()
    bench = Bench(tmp_path, Padded())
    assert_close(bench.fit(), by_hand(bench, [Padded().collate(Padded().train_data(None))]))
    assert bench.evaluate().samples == 4


def test_a_hook_may_be_static_and_an_attribute_may_have_its_name(tmp_path):
    class Terse(InOrder):
        collate = staticmethod(lambda samples: (INPUTS, LABELS))

        def train_data(self, client):
            self.count, self.optimizer = 4, "sgd"
            return list(range(self.count))

    bench = Bench(tmp_path, Terse(), batchesPerStep=2)
    assert_close(bench.fit(), by_hand(bench, [(INPUTS, LABELS)]))
    assert bench.evaluate().samples == 4


def test_an_own_optimiser_with_groups_gets_the_rounds_decayed_rate(tmp_path):
    def groups(model, rate):
        slow = {"params": model[0].parameters(), "lr": rate / 10}
        return torch.optim.RMSprop([slow, {"params": model[2].parameters()}], rate)

    class Grouped(InOrder):
        def optimizer(self, model, learning_rate):
            assert self.current_round == 3
            return groups(model, learning_rate)

    bench = Bench(tmp_path, Grouped(), optimizer=None, learningRateDecay=0.5)
    assert_close(bench.fit(model_round=2), by_hand(bench, optimizer=lambda model: groups(model, 0.025)))
    bench = Bench(tmp_path / "ours", InOrder(), learningRateDecay=0.5)
    assert_close(bench.fit(model_round=1), by_hand(bench, optimizer=lambda it: torch.optim.SGD(it.parameters(), 0.05)))


def test_clipping_and_accumulation_are_torchs_and_a_larger_batchs(tmp_path):
    bench = Bench(tmp_path, InOrder(), maxGradientNorm=0.3)
    assert_close(clipped := bench.fit(), by_hand(bench, clip=0.3))
    assert not torch.allclose(clipped["0.weight"], by_hand(bench)["0.weight"])
    for batches, rows in ((2, 8), (3, 10)):
        bench.local["batchesPerStep"] = batches
        assert_close(bench.fit(), by_hand(bench, DataLoader(ROWS, rows), clip=0.3))


def test_a_batch_without_any_target_takes_no_part_in_an_accumulated_step(tmp_path):
    rows = TensorDataset(INPUTS, LABELS.index_fill(0, torch.arange(5), -100))
    bench = Bench(tmp_path, giving(lambda: DataLoader(rows, 4)), batchesPerStep=3)
    assert_close(bench.fit(), by_hand(bench, DataLoader(rows, 10)))
    assert bench.fitted.loss == pytest.approx(cross_entropy(first_model(bench)(INPUTS[5:]), LABELS[5:]).item())


def test_mixed_precision_is_autocast_and_float16_keeps_small_gradients(tmp_path):
    bench = Bench(tmp_path, InOrder(), mixedPrecision="bfloat16")
    assert_close(bench.fit(), by_hand(bench, autocast=True))
    assert not torch.allclose(bench.fit()["0.weight"], by_hand(bench)["0.weight"])

    class Faint(InOrder):
        def loss(self, output, target):
            assert output.dtype == torch.float16
            return 1e-8 * self.config["boost"] * super().loss(output, target)

    bench = Bench(tmp_path / "faint", Faint({"boost": 1}), mixedPrecision="float16", learningRate=1000)
    start, expected = (
        bench.tensors("model"),
        by_hand(bench, optimizer=lambda it: torch.optim.SGD(it.parameters(), 1e-5)),
    )
    assert_close(
        bench.fit()["2.weight"] - start["2.weight"], expected["2.weight"] - start["2.weight"], rtol=0.1, atol=1e-6
    )
    with pytest.raises(AssertionError, match="every gradient overflowed"):
        Bench(tmp_path / "loud", Faint({"boost": 1e14}), mixedPrecision="float16").fit()


class Lazy(InOrder):
    def model(self):
        return nn.Sequential(nn.LazyLinear(6), nn.LazyBatchNorm1d(), nn.LazyLinear(2))


@pytest.mark.parametrize("is_central", [True, False])
def test_lazy_layers_take_their_shapes_from_a_batch_and_then_from_the_store(tmp_path, is_central):
    task = Lazy() if is_central else type("NoTest", (Lazy,), {"test_data": lambda self, client: None})()
    bench = Bench(tmp_path, task)
    assert ["lazy 0.weight" in it for it in bench.warnings] == ([] if is_central else [True])
    for _ in range(2):
        assert_close(bench.fit(), by_hand(bench))
    model = apodotiko.load(bench.publish(), task=task)[1]
    assert_close(model(INPUTS), first_model(bench).eval()(INPUTS))


def test_a_lazy_layer_without_any_data_is_named(tmp_path):
    with pytest.raises(AssertionError, match=r"lazy 0\.weight needs a batch.*call the model once"):
        Bench(tmp_path, type("Bare", (apodotiko.Task,), {"model": Lazy.model})())


class RunsCode:
    def __reduce__(self):
        return print, ("it ran",)


def test_a_file_from_torch_save_is_a_start_on_a_laptop_and_runs_no_code(tmp_path, capsys):
    state, start = InOrder().model().state_dict(), tmp_path / "start.pt"
    wrapped = {"epoch": 3, "model_state_dict": {f"module.{name}": it for name, it in state.items()}}
    for number, content in enumerate((state, wrapped)):
        torch.save(content, start)
        assert_close((bench := Bench(tmp_path / str(number), InOrder(), start)).tensors("model"), state)
    for content, message in ((RunsCode(), "initial_model"), ([1], "not a state dict")):
        torch.save(content, start)
        with pytest.raises(AssertionError, match=message):
            Bench(tmp_path / "bad", InOrder(), start)
    assert "it ran" not in capsys.readouterr().out
    with (
        http_server(lambda request, body: (200, {}, start.read_bytes())) as server,
        pytest.raises(AssertionError, match=r"only on a laptop.*save_file"),
    ):
        bench.ask("initialize", None, {"model": server.url}, {}, ClientFunction(tmp_path, False, lambda _: InOrder()))


def test_load_says_how_to_open_a_scripts_model(tmp_path):
    bench = Bench(tmp_path, task := InOrder())
    with pytest.raises(apodotiko.ApodotikoError, match=r"task=MyTask\(\)"):
        apodotiko.load(published := bench.publish())
    loaded, model = apodotiko.load(published, task=task)
    assert loaded is task and not model.training
    assert_close(model.state_dict(), bench.tensors("model"))


@pytest.mark.parametrize("kind", ["SequenceClassification", "TokenClassification", "CausalLM", "Seq2SeqLM"])
def test_a_hugging_face_model_trains_with_its_collator_and_its_own_loss(tmp_path, kind):
    import tokenizers
    import transformers as hf

    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(it): it for it in range(8)}, "0"))
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0")
    texts = [[1 + (row + place) % 7 for place in range(3 + row)] for row in range(6)]
    collator, label = {
        "SequenceClassification": (hf.DataCollatorWithPadding(tokenizer), lambda text: {"label": len(text) % 2}),
        "TokenClassification": (
            hf.DataCollatorForTokenClassification(tokenizer),
            lambda text: {"labels": [word % 2 for word in text]},
        ),
        "CausalLM": (hf.DataCollatorForLanguageModeling(tokenizer, mlm=False), lambda text: {}),
        "Seq2SeqLM": (hf.DataCollatorForSeq2Seq(tokenizer), lambda text: {"labels": text[::-1]}),
    }[kind]
    rows = [{"input_ids": text} | label(text) for text in texts]
    shared = {"vocab_size": 8, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    dropouts = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop", "classifier_dropout"), 0.0)
    config = hf.GPT2Config(n_embd=8, n_layer=1, n_head=1, n_positions=8, **shared, **dropouts)
    if kind == "Seq2SeqLM":
        sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 1}
        config = hf.T5Config(dropout_rate=0.0, decoder_start_token_id=0, **shared, **sizes)

    class Language(apodotiko.Task):
        def model(self):
            return getattr(hf, f"AutoModelFor{kind}").from_config(config)

        def train_data(self, client):
            return rows

        test_data = train_data

        def collate(self, samples):
            return collator(samples)

    bench = Bench(tmp_path, task := Language(), batchSize=1)
    model, batch = apodotiko.load(bench.publish(), task=task)[1], collator(rows)
    output, metrics = model(**batch), bench.evaluate().metrics  # In two batches, of unequal numbers of tokens.
    guesses, labels = output.logits.argmax(-1), batch["labels"]
    if kind == "CausalLM":
        guesses, labels = guesses[:, :-1], labels[:, 1:]
    accuracy = (guesses == labels)[labels != -100].double().mean()
    assert metrics == pytest.approx({"loss": output.loss.item(), "accuracy": accuracy.item()}, rel=1e-5)

    output.loss.backward()
    for size, batches in ((len(rows), 1), (2, 3)):  # Accumulated batches weigh by their tokens.
        bench.local |= {"batchSize": size, "batchesPerStep": batches}
        assert_close(bench.fit(), {name: it.detach() - 0.1 * it.grad for name, it in model.named_parameters()})
        assert bench.fitted.loss == pytest.approx(output.loss.item(), rel=1e-5)
