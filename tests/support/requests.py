"""Requests from flat fields, each of which goes to the action or to the request, whichever has it."""

from apodotiko.actions.action import ACTIONS, Request


def body_of(action, reads=None, writes=None, ca=None, **fields):
    """Unchecked, as any caller could send it."""
    own = {name: fields.pop(name) for name in fields.keys() & ACTIONS[action].model_fields.keys()}
    links = {"reads": _given(reads), "writes": _given(writes), "ca": ca}
    return fields | {"action": {"name": action} | own, "links": links}


def request_of(action, **fields):
    usual = {"run_id": "r", "task": "t", "client": {"name": "c", "index": 0, "count": 1}}
    return Request.model_validate(body_of(action, **usual | fields))


def _given(links):
    return {name: url for name, url in (links or {}).items() if url}
