from tests.codec.conftest import linear_model  # noqa: F401
