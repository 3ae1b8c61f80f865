import pytest

from tests.fuzz.cases import run


@pytest.mark.parametrize(
    ("name", "count"), [("expression", 200), ("table", 120), ("study", 40), ("saved", 200)]
)
def test_bad_input_gets_a_clear_error_or_a_right_answer(name, count, tmp_path):
    for seed in range(count):
        run(name, seed, tmp_path)
