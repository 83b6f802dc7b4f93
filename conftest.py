"""Names that the docstring examples use."""

import numpy as np
import pytest

import pkdtree


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace.update({name: getattr(pkdtree, name) for name in pkdtree.__all__}, np=np)
