"""What other tools call the columns of their tables of trials."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple


class Tool(NamedTuple):
    name: str
    prefix: str
    """What it puts in front of a parameter's name."""
    values: str
    """The pattern of the columns that can be the value. Its group, if it has one, is the user's name for that value."""
    marks: tuple[str, ...] = ()
    """The columns by which its table is known, if it has no prefix."""
    own: str | None = None
    """If users name the values freely, the pattern of the columns that are neither a value nor a parameter."""

    def plain_name(self, column: str) -> str:
        """The user's name for the parameter or the value in a column."""
        if (value := re.fullmatch(self.values, column, re.I)) and value.lastindex:
            return value[1]
        return column[len(self.prefix) :] if self.marks_as_parameter(column) else column

    def marks_as_parameter(self, column: str) -> bool:
        return bool(self.prefix) and column.lower().startswith(self.prefix)

    def value_columns(self, columns: Iterable[str], parameters: Collection[str]) -> list[str]:
        others = [column for column in columns if column not in parameters]
        usual = [column for column in others if re.fullmatch(self.values, column, re.I)]
        return usual or [column for column in others if self.own and not re.fullmatch(self.own, column, re.I)]


SCIKIT_LEARN = Tool("scikit-learn", "param_", r"mean_test_(.+)")
TOOLS = (
    Tool("Optuna", "params_", r"value|values?_(.+)"),
    SCIKIT_LEARN,
    Tool("spotpy", "par", r"like\d*"),
    Tool("Dakota", "", r"obj_fn(?:_\d+)?", ("%eval_id",), r"%eval_id|interface|nln_(in)?eq_con_\d+"),
    Tool("Ax", "", r"value", ("arm_name",), r"trial_(index|status)|arm_name|generation_\w+|is_feasible|(\w+_)?reason"),
)
