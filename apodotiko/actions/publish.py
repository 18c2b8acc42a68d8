"""The evaluator writes the best model whole, as users load it."""

from apodotiko.actions.action import EvaluatorsAction, Product, Result, Workplace, registered
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.store import layout
from apodotiko.store.layout import Document


class PublishResult(Result):
    action: str = "publish"


@registered
class Publish(EvaluatorsAction):
    name: str = "publish"
    shards: int = 1
    """With only one, the model is a plain file."""
    documents: list[Document] = []

    result_type = PublishResult

    def objects(self, assignment: Assignment) -> Objects:
        """Each is known by its key. An index has no size that counts."""
        keys = zip(layout.published_keys(self.shards), (*assignment.sizes.published, 0), strict=False)
        documents = ((key, 0) for key in self.documents)
        return Objects(assignment.model_keys(), {key: (key, size) for key, size in (*keys, *documents)})

    def perform(self, workplace: Workplace) -> Product[PublishResult]:
        return workplace.published_model(self.shards)
