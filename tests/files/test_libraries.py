"""What is asked of other libraries beyond their public interfaces, and how their failures are told."""

import io

import pandas as pd
import pytest

from stepwedge.files.libraries import read_apart
from stepwedge.files.statistical import label_set_names


def test_pandas_still_names_the_value_labels_of_each_stata_column():
    frame = pd.DataFrame({"y": [1.5, 2.5], "arm": [0, 1]})
    frame.to_stata(saved := io.BytesIO(), write_index=False, value_labels={"arm": {0: "usual care"}})
    with pd.read_stata(io.BytesIO(saved.getvalue()), iterator=True, convert_categoricals=False) as reader:
        reader.read()
        assert label_set_names(reader) == ["", "arm"]


def test_a_reader_that_runs_out_of_memory_is_not_taken_for_a_damaged_file():
    with pytest.raises(MemoryError):
        read_apart("raise MemoryError", b"")
