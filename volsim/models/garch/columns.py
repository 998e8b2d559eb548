"""The settings that choose among the regressors, by their numbers or by the data's headings."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self, cast

from pydantic import BeforeValidator, Field, PlainSerializer, WrapValidator

from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.settings import SettingError, Whole, listed
from volsim.errors import brief, suggest

_KEYS = ("variance_columns", "mean_columns", "measure_column")

if TYPE_CHECKING:
    Column = int | str
else:
    _or_a_name = WrapValidator(lambda x, as_a_number: x if isinstance(x, str) else as_a_number(x))
    Column = Annotated[Whole, Field(ge=2), _or_a_name, PlainSerializer(lambda x: x)]
Columns = Annotated[list[Column], BeforeValidator(listed)]


def numbers(columns: Iterable[Column | None]) -> list[int]:
    """Those that are numbers. Names become numbers once the data have been read."""
    return [each for each in columns if isinstance(each, int)]


@functools.lru_cache(maxsize=256)
def _numbered(method: "WithColumns", regressors: tuple[str, ...]) -> "WithColumns":
    places = {x: j for j, name in enumerate(regressors, 2) for x in (name.casefold(), name)}

    def number(key: str, column: Any) -> Any:
        if isinstance(column, list):
            return [number(key, each) for each in column]
        if not isinstance(column, str):
            return column
        if not (found := places.get(column, places.get(column.casefold()))):
            hint = suggest(column, regressors)
            raise SettingError(key, f"names {brief(column)}, which is not a regressor. {hint}")
        return found

    return method.changed(**{key: number(key, getattr(method, key)) for key, _ in method.named()})


class WithColumns(Estimator):
    def named(self) -> Iterator[tuple[str, str]]:
        """Each name in those settings, after its key."""
        each = ((key, x) for key in _KEYS for x in listed(getattr(self, key, None)))
        return ((key, x) for key, x in each if isinstance(x, str))

    @property
    def regressor_names(self) -> Sequence[str]:
        return [name for _, name in self.named()]

    def for_columns(self, layout: Layout) -> Self:
        return cast(Self, _numbered(self, layout.regressor_names)) if self.regressor_names else self

    def check_columns(self) -> None:
        for key, name in self.named():
            raise SettingError(key, f"names {brief(name)}, and these data have no headings")
