"""Best accuracy within 25 rounds of FedAvg on `digits`, IID over ten clients."""

from tests.support.attack import best_accuracy


def measure(folder, data_dir):
    for encoding, size in (("exact", 4), ("bfloat16", 2), ("int8", 1)):
        yield (
            f"No attack, {encoding} updates",
            best_accuracy(folder / encoding, 0, updateEncoding=encoding),
            None,
            f"{size} B a parameter",
        )
    yield "Attacked, plain fold", best_accuracy(folder / "plain", 0.2, updateEncoding="bfloat16"), None, ""
    for method in ("clip", "median", "trimmedMean"):
        yield f"Attacked, {method}", best_accuracy(folder / method, 0.2, robustness={"method": method}), None, ""
