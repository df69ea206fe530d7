"""`pytest --quick`: run only the first case of each test that is not marked `slow`."""


def pytest_collection_modifyitems(config, items):
    first_cases = {}
    for item in items:
        if item.get_closest_marker("slow") is None:
            first_cases.setdefault((item.path, item.originalname), item)
    kept = set(first_cases.values())
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = first_cases.values()
