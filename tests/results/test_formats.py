"""Folders written by released versions must open, whole, for ever. Never rewrite these fixtures."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import volsim

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_stored_results_open(folder, tmp_path):
    results = volsim.load(folder)
    assert results.complete
    assert len(results.query("FROM estimates")) == results.summary.replicates.sum() > 0
    unsummarised = shutil.copytree(
        folder, tmp_path / "copy", ignore=shutil.ignore_patterns("summary.*")
    )
    recomputed = volsim.load(unsummarised).summary[list(results.summary)]
    pd.testing.assert_frame_equal(recomputed, results.summary)
