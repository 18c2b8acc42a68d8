"""Classification or regression on each client's own tables."""

from collections.abc import Iterable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any
from warnings import warn

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, TensorDataset

from apodotiko.actions.initialize import Steps
from apodotiko.algorithms.exact.procedure import Rows
from apodotiko.counts import Counts, Inquiry, PrivateTraining
from apodotiko.engine.stopping import MAJORITY_ANSWERS
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.task import Client
from apodotiko.tasks.exact import ExactTask
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, own_folder, plain, with_summary
from apodotiko.tasks.options import options
from apodotiko.tasks.prediction import PredictingTask
from apodotiko.tasks.sources import origins_of, with_origin
from apodotiko.tasks.split_by_place import sides_by_place
from apodotiko.tasks.splitting import TEST, TRAIN, VALIDATION, sides
from apodotiko.tasks.table.allowed import Allowed
from apodotiko.tasks.table.columns import agree_on_columns, survey_table
from apodotiko.tasks.table.encoding import encode_features, input_names
from apodotiko.tasks.table.exact.concordance import Concordance, partial_loss
from apodotiko.tasks.table.exact.documents import documents_of
from apodotiko.tasks.table.exact.models import exact_model
from apodotiko.tasks.table.exact.rows import rows_of, with_site
from apodotiko.tasks.table.exact.settings import algorithm_of, settings_of, steps_of, with_roles
from apodotiko.tasks.table.files import check_table_sources, read_folder
from apodotiko.tasks.table.metrics import ExplainedShare, LabelMetrics, ValueMetrics
from apodotiko.tasks.table.network import (
    ClampedNetwork,
    TableNetwork,
    local_training_for,
    logits,
    perceptron,
    private_training_for,
)
from apodotiko.tasks.table.new_rows import check_training_rows, check_unsurveyed, ends_of
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.prediction import READING_OPTIONS, TableReader, labelled_rows, rows_at_once
from apodotiko.tasks.table.priors import with_priors
from apodotiko.tasks.table.private.agreeing import Findings, first_inquiry
from apodotiko.tasks.table.private.counting import counts_of
from apodotiko.tasks.table.private.samples import private_rows_of, samples_of
from apodotiko.tasks.table.publishing import fit_to_publish, published_agreement, published_config
from apodotiko.tasks.table.sheet import Sheet
from apodotiko.tasks.table.split import agreed_split, row_keys
from apodotiko.transport.versions import check_version


class Table(PredictingTask, ExactTask):
    disclosure_rules = "table"
    reading_options = READING_OPTIONS

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__(config)
        self._options = options(TableOptions, config)

    @property
    def registered_algorithm(self) -> str:  # type: ignore[override]
        return algorithm_of(self._options, self.is_private)

    def survey(self, client: Client) -> Json:
        return survey_table(client, self._options)

    def agree(self, surveys: dict[str, Json]) -> Json:
        agreement = with_priors(agree_on_columns(surveys, self._options, self.data_dir), surveys, self._options)
        agreement = fit_to_publish(agreement, surveys, self._options, self.hides_clients)
        agreement = self._with_roles(agreement, sorted(surveys))
        split = agreed_split(agreement["features"], self.seed)
        if agreement["central"]:
            check_unsurveyed(read_folder(self.data_dir / CENTRAL_TEST_FOLDER, self._options), agreement, self._options)
        return agreement | {
            "split": split,
            "surveyed": sorted(surveys),
            "warnings": with_summary(agreement["warnings"]),
        }

    def published(self, config: Json) -> tuple[Json, Json]:
        agreement = published_agreement(self.agreement)
        return published_config(config, agreement, self._options), agreement

    def count_privately(self, client: Client, question: Json, reads_data: bool) -> Counts:
        return with_origin(counts_of(client, question, self._options, reads_data), client)

    def agree_privately(self, question: Json | None, answers: dict[str, Counts]) -> Inquiry | Json:
        if question is None:
            return first_inquiry(self._options)
        strays = check_table_sources(self.data_dir, origins_of(answers), self._options)
        findings = Findings(question, answers, self._options)
        if inquiry := findings.next_inquiry():
            return inquiry
        agreement = self._with_roles(findings.agreement(), sorted(answers))
        return agreement | {
            "central": (self.data_dir / CENTRAL_TEST_FOLDER).is_dir(),
            "split": agreed_split(agreement["features"], self.seed),
            "surveyed": [],  # An exact training that starts from this model must check every client's cells.
            "warnings": with_summary(agreement["warnings"] + strays),
        }

    def private_training(self) -> PrivateTraining:
        return private_training_for(len(self.agreement["features"]), self._priors.get("rows", 0), self._hidden)

    def steps(self) -> Steps:
        is_central = hasattr(self, "agreement") and self.agreement["central"]
        return steps_of(self._options, self.is_private, is_central or self._options.test_fraction > 0)

    def settings(self) -> Json:
        return settings_of(self.agreement, self._options)

    def rows(self, client: Client) -> Rows:
        allowed, agreement, options = Allowed.of(client, self._options), self.agreement, self._options
        if self.is_private:
            self._check_agreement(allowed)
            rows = private_rows_of(client, agreement, options, self._test_fraction)
        else:
            fractions = self._test_fraction, self._validation_fraction
            rows = rows_of(
                self._own_sheets(client, allowed), agreement, options, allowed.person if allowed else None, fractions
            )
        return with_site(rows, agreement, client.name) if options.site_effects else rows

    def every_row(self, client: Client) -> Iterable[tuple[Any, int]]:
        rows, _ = self._rows(self._own_sheets(client, Allowed.of(client, self._options)))
        size = rows_at_once(len(rows), self._options)
        batches = (rows[start : start + size] for start in range(0, len(rows), size))
        return ((batch, len(batch[0])) for batch in batches)

    def documents(self, findings: Json) -> dict[str, str]:
        return documents_of(findings, self.agreement, self._options)

    def model(self) -> nn.Module:
        if self._options.model != "network":
            return exact_model(self.agreement, self._options)
        inputs, hidden = input_names(self.agreement), self._hidden
        if not self._priors:
            return perceptron([len(inputs), *hidden, len(self._labels) or 1])
        check_version(self._priors.get("version"), "the table's model")
        numeric = {it["name"] for it in self.agreement["features"] if "categories" not in it}
        log_shares = torch.tensor(self._priors.get("shares", [1.0])).log()
        # On a GPU, a single row whose label has no score would end the whole job.
        if log_shares.shape != (len(self._labels) or 1,):
            raise InputError("the model's agreement must have one share for each label")
        first_scores = torch.zeros_like(log_shares) if self._priors.get("balanced") else log_shares - log_shares.mean()
        if self._priors.get("private"):
            return ClampedNetwork(len(inputs), hidden, first_scores)
        numbers = [place for place, name in enumerate(inputs) if name in numeric]
        return TableNetwork(len(inputs), numbers, hidden, first_scores)

    def default_local_training(self, samples: int, is_alone: bool) -> Mapping[str, Any]:
        if not self._priors:
            return {}
        trained_share = 1 - self._test_fraction - self._validation_fraction
        return local_training_for(samples, samples if is_alone else self._priors["rows"] * trained_share)

    @property
    def compares_alone(self) -> bool:  # type: ignore[override]
        return self._test_fraction > 0

    @property
    def chooses_on_validation(self) -> bool:  # type: ignore[override]
        return self._validation_fraction > 0

    def train_data(self, client: Client) -> Dataset[Any]:
        return self._own(client, TRAIN)

    def validation_data(self, client: Client | None) -> Dataset[Any] | None:
        return self._own(client, VALIDATION) if client and self.chooses_on_validation else None

    def test_data(self, client: Client | None) -> Dataset[Any] | None:
        if client:
            return self._own(client, TEST)
        if not self.agreement["central"] or self._options.model == "describe":
            return None
        return self._in_batches(self._rows(self._sheets(self.data_dir / CENTRAL_TEST_FOLDER))[0])

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        if self._options.model == "cox":
            return partial_loss(output, target)
        if self._labels:
            return super().loss(logits(output, self.agreement), target)
        return nn.functional.mse_loss(output[:, 0], target)

    def metrics(self, output: Tensor, target: Tensor) -> Mapping[str, Any]:
        if self._options.model == "cox":
            return {}
        if not self._labels:
            return {"mae": (output[:, 0] - target).abs().mean() * self.agreement["target"]["deviation"]}
        if self._commonest is None:
            return super().metrics(output, target)
        majority_answers = (output.argmax(dim=1) == self._commonest).double().mean()
        return {**super().metrics(output, target), MAJORITY_ANSWERS: majority_answers}

    def metric_objects(self) -> Mapping[str, nn.Module]:
        has_interval, positive = not self.agreement.get("persons_repeat"), self._priors.get("positive", 1)
        if self._options.model == "cox":
            return {"pairs": Concordance(has_interval)}
        if not self._labels:
            return {"values": ValueMetrics(self.agreement["target"]["deviation"]), "r2": ExplainedShare(has_interval)}
        share = self._priors["shares"][positive] if self._priors.get("balanced") else 0.5
        odds = share / max(1e-9, 1 - share)
        return {"labels": LabelMetrics(len(self._labels), positive, self._commonest, odds, has_interval)}

    def reader(self, reading: Json) -> TableReader:
        return TableReader(self.agreement, self.config, reading)

    def predict_file(self, model: nn.Module, path: str | PathLike[str]) -> list[Any]:
        """A label, or a number in the target's units, for each row that is not empty. The file needs no target.

        A regression gives None for a row with a gap.
        """
        reader, file = self.reader({}), Path(path)
        return reader.predict(model, reader.batches(reader.sheet(file), partial(warn, stacklevel=4)), file)[0]

    @property
    def _hidden(self) -> list[int]:
        is_linear = self._priors.get("private") and "hidden" not in self._options.model_fields_set
        return [] if is_linear else self._options.hidden

    @property
    def _labels(self) -> list[str]:
        return list(self.agreement["target"].get("labels", []))

    @property
    def _priors(self) -> Json:
        return dict(self.agreement.get("model", {}))

    @property
    def _commonest(self) -> int | None:
        shares = self._priors.get("shares")
        return shares.index(max(shares)) if shares else None

    @property
    def _test_fraction(self) -> float:
        is_asked_for = self._priors and "test_fraction" in self._options.model_fields_set
        return 0 if self.agreement["central"] and not is_asked_for else self._options.test_fraction

    @property
    def _validation_fraction(self) -> float:
        return (
            self._options.validation_share(self.agreement["central"])
            if "split" in self.agreement and not self.is_private
            else 0
        )

    def _own(self, client: Client, side: int) -> Dataset[Any]:
        allowed = Allowed.of(client, self._options)
        if self.is_private:
            self._check_agreement(allowed)
            return samples_of(client, self.agreement, self._options, self._test_fraction, side)
        sheets, agreement, person = (
            self._own_sheets(client, allowed),
            self.agreement,
            allowed.person if allowed else None,
        )
        rows, are_kept = self._rows(sheets)
        if "split" in agreement:
            keys = row_keys(sheets, agreement, self._options, person)[are_kept.numpy()]
            found = sides(keys, agreement["split"]["seed"], self._test_fraction, self._validation_fraction)
        else:
            found = sides_by_place(len(rows), self._test_fraction, self.seed)
        data = TensorDataset(*rows[torch.from_numpy(found == side)])
        if agreement.get("persons") or (person and "split" in agreement):
            data.persons = keys[found == side]  # type: ignore[attr-defined]
        return self._in_batches(data)

    def _in_batches(self, data: TensorDataset) -> TensorDataset:
        if self._options.model != "network":  # spec.localTraining says nothing of an exact model.
            data.rows_at_once = rows_at_once(len(data), self._options)  # type: ignore[attr-defined]
        return data

    def _with_roles(self, agreement: Json, sites: list[str]) -> Json:
        agreement = with_roles(agreement, self._options, sites)
        if self._options.model != "network":
            settings_of(agreement, self._options)  # It stops at what does not suit the model.
        return agreement

    def _own_sheets(self, client: Client, allowed: Allowed | None) -> list[Sheet]:
        sheets, agreement = self._sheets(own_folder(client), allowed), self.agreement
        if "surveyed" in agreement and client.name not in agreement["surveyed"]:
            check_unsurveyed(sheets, agreement, self._options)
        return sheets

    def _sheets(self, folder: Path, allowed: Allowed | None = None) -> list[Sheet]:
        self._check_agreement(allowed)
        return read_folder(folder, self._options, "split" not in self.agreement, allowed)

    def _rows(self, sheets: list[Sheet]) -> tuple[TensorDataset, Tensor]:
        inputs = [encode_features(sheet, self.agreement, self._options) for sheet in sheets]
        check_training_rows(sheets, ends_of(inputs, self.agreement), self.agreement, self._options)
        return labelled_rows(sheets, list(map(torch.from_numpy, inputs)), self.agreement, self._options)

    def _check_agreement(self, allowed: Allowed | None) -> None:
        """It comes with the model, and must not reach columns that the options, which a site checks, keep out."""
        target, time = self.agreement["target"]["name"], self.agreement.get("time", {}).get("name")
        names = [*(it["name"] for it in self.agreement["features"]), *filter(None, [time])]
        if target != plain(self._options.target):
            raise InputError(f"spec.task.config.target: the model was made to predict {target}")
        for name in names:
            if self._options.leaves_out(name):
                option = "ignore" if name in self._options.named_columns["ignore"] else "predictors"
                raise InputError(f"spec.task.config.{option}: the model was made to read the column {name}")
            if allowed:
                allowed.check(name, "the model's inputs")
