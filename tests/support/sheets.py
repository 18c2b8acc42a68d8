"""Tables on disk, surveyed and agreed on without torch."""

import json
from types import SimpleNamespace

import xlsxwriter

from apodotiko.actions.action import Product
from apodotiko.tasks.options import options
from apodotiko.tasks.table.columns import agree_on_columns, survey_table
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.outline import disclosed
from apodotiko_client.site.surveys import SurveyMemory


def table_options(**config):
    return options(TableOptions, {"target": "outcome"} | config)


def csv_of(separator=",", **columns):
    """An outcome is added, unless there is one."""
    rows = len(next(iter(columns.values())))
    columns.setdefault("outcome", [("yes", "no")[row % 2] for row in range(rows)])
    lines = [columns, *zip(*columns.values(), strict=True)]
    return "".join(
        separator.join(f'"{it}"' if separator in str(it) else str(it) for it in line) + "\n" for line in lines
    )


def save(path, content):
    """Text, bytes, or a workbook as the rows of each sheet. A sheet whose name starts with a dot is hidden."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(content, dict):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in content.items():
            sheet = book.add_worksheet(name)
            for number, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                sheet.write_row(number, 0, row)
            if name.startswith("."):
                sheet.hide()
    return path


def surveys_of(root, files, names=None, least_count=None, **config):
    """As on a laptop. By default each folder in `files` is a client."""
    for name, content in files.items():
        save(root / name, content)
    names, surveys = names or sorted({name.partition("/")[0] for name in files}), {}
    for index, name in enumerate(names):
        is_own = (root / name).is_dir()
        place = {"data_dir": root / name if is_own else root, "has_own_data": is_own, "least_count": least_count}
        client = SimpleNamespace(index=index, count=len(names), name=name, columns=None, person=None, **place)
        surveys[name] = json.loads(json.dumps(survey_table(client, table_options(**config)), allow_nan=False))
    return surveys


def agreement_of(root, files, names=None, **config):
    return agree_on_columns(surveys_of(root, files, names, **config), table_options(**config), root)


def released(root, table, least_count=10, memory=None, **config):
    """What leaves a site that has this table, and keeps its earlier surveys in the file `memory`."""
    (survey,) = surveys_of(root, sites(table), least_count=least_count, **config).values()
    if memory:
        product = SurveyMemory(memory, least_count).steadied(Product(None, documents={"survey": json.dumps(survey)}))
        survey = json.loads(product.documents["survey"])
    return disclosed(survey, ())


def sites(*tables):
    return {f"c{number}/t.csv": table for number, table in enumerate(tables)}
