"""Selection of the default metric from the class balance."""

from collections.abc import Sequence

MAX_BALANCED_RATIO = 1.5


def is_balanced(class_counts: Sequence[int]) -> bool:
    return max(class_counts) <= MAX_BALANCED_RATIO * min(class_counts)


def select_metric(class_counts: Sequence[int]) -> str:
    """Return the default metric for `class_counts`. Accuracy would reward ignoring a rare class."""
    if is_balanced(class_counts):
        return "accuracy"
    return "auc" if len(class_counts) == 2 else "balanced_accuracy"
