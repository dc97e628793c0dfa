def fail_on_call(monkeypatch, owner, name, call, error):
    """Lets a function run as it is, but raises `error` after its call of that number."""
    original, calls = getattr(owner, name), iter(range(1, 10**6))

    def failing(*args, **options):
        result = original(*args, **options)
        if next(calls) == call:
            raise error
        return result

    monkeypatch.setattr(owner, name, failing)
