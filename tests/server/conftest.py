from tests.support.server import plane_fixture, site_fixture  # noqa: F401
