import pytest

from studies.report.page import Report


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing takes longer than these studies do, and the report has its own tests."""
    plain = Report(title="study", summary="")
    monkeypatch.setattr("studies.report.study.study_report", lambda result: plain)
