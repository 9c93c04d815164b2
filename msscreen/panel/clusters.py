"""Which cluster each subject is in, however the user says it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Ints, listing
from msscreen.data import columns
from msscreen.data.histories import Histories


def cluster_labels(histories: Histories, groups: Any) -> pd.Series:
    if isinstance(groups, Hashable) and not isinstance(groups, tuple):
        by_subject = histories.per_subject(columns.column(histories.frame, groups, "groups"))
    elif isinstance(groups, pd.Series) and len(groups) != len(histories.given_index):
        by_subject = groups.reindex(histories.ids)
    elif np.shape(groups) == (len(histories.given_index),):
        if isinstance(groups, pd.Series) and not groups.index.equals(histories.given_index):
            raise ValueError("groups has a value per row, but not the data's index. Give the column's name instead.")
        by_subject = histories.per_subject(pd.Series(np.asarray(groups)[histories.position], name="groups"))
    elif np.shape(groups) == (len(histories.ids),):
        by_subject = pd.Series(np.asarray(groups))
    else:
        raise ValueError(
            f"groups must be a column's name, or have one value per row ({len(histories.given_index):,}) or per "
            f"subject ({len(histories.ids):,}, in the order of model.subjects); got shape {np.shape(groups)}."
        )
    if (absent := by_subject.isna().to_numpy()).any():
        raise ValueError(f"groups is missing for {histories.named(absent)}. Give every subject a cluster.")
    return by_subject


def check_cluster_count(labels: pd.Index) -> None:
    if len(labels) < 2:
        raise ValueError(f"groups has the single cluster {listing(labels)}. At least two are needed.")


def cluster_numbers(histories: Histories, groups: Any) -> Ints:
    numbers, labels = pd.factorize(cluster_labels(histories, groups))
    check_cluster_count(labels)
    return np.asarray(numbers)
