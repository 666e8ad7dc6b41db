"""What every chapter's file must hold, and what a student's copy must not."""

import re
from pathlib import Path

import nbformat
import pytest

from book.extension import SOLUTION
from book.handout import for_instructor, for_student
from book.slides import tags

ROOT = Path(__file__).parents[1]


@pytest.fixture(params=sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def chapter(request):
    return nbformat.read(request.param, as_version=4)


def test_no_output_is_stored(chapter):
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in chapter.cells)


def test_the_first_cell_says_what_a_download_needs(chapter):
    first, code = chapter.cells[0].source, "".join(cell.source for cell in chapter.cells[1:])
    assert "To run this notebook you need `qlib`" in first
    assert ("`data/`" in first) == bool(re.search(r"[\"']data[/\"']", code))


def test_the_text_is_plain_markdown(chapter):
    for cell in chapter.cells:
        assert cell.cell_type == "code" or not re.search(r"```\{|:::|\{\w+\}`", cell.source)


def test_every_exercise_is_solved_and_nothing_else_follows_it(chapter):
    kinds = "".join(
        "E" if "exercise" in tags(cell) else "S" if "solution" in tags(cell) else "."
        for cell in chapter.cells
    )
    assert re.fullmatch(r"\.+(ES+){4,}", kinds)


def test_a_folded_solution_gives_nothing_away(chapter):
    for cell in chapter.cells:
        if "solution" in tags(cell):
            assert cell.metadata["jupyter"]["source_hidden"]
            assert cell.cell_type == "code" or cell.source.startswith(SOLUTION)


def test_no_solution_reaches_a_student(chapter):
    student = for_student(chapter)
    nbformat.validate(student)
    text = "\n".join(cell.source for cell in student.cells)
    solutions = [cell for cell in for_instructor(chapter).cells if "solution" in tags(cell)]
    assert solutions
    assert not any(cell.source in text for cell in solutions)
    exercises = [i for i, cell in enumerate(student.cells) if "exercise" in tags(cell)]
    assert [student.cells[i + 1].source for i in exercises] == [""] * len(exercises)
    assert len(student.cells) == len(chapter.cells) - len(solutions) + len(exercises)


def test_a_students_code_is_the_start_of_the_chapters_so_it_runs_if_that_does(chapter):
    whole, student = (
        [cell.source for cell in each.cells if cell.cell_type == "code" and cell.source]
        for each in (chapter, for_student(chapter))
    )
    assert student and student == whole[: len(student)]
