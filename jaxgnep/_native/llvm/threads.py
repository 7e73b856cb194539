"""Assembly that shares work among threads, which last only as long as that work."""

from .assembly import EXTERNAL, I32, I64, Type, Value, pointer_type


def in_threads(name: str, job: Value, count: Value, handles: Value) -> None:
    """Call `name(job)` in this thread and in `count - 1` new ones. If none can be made, fewer work.

    A new thread inherits the caller's treatment of subnormals.
    """
    f, pointer = job.function, pointer_type()
    null = Value(f, pointer, "null")

    def start(_: Value, started: Value) -> list[Value]:
        kind = f"{pointer} ({pointer})*" if pointer.element != "ptr" else "ptr"
        arguments = handles + started * 8, null, Value(f, Type(kind), f"@{name}"), job
        error = f.call(EXTERNAL + "pthread_create", I32, *arguments)
        return [started + error.equals(0).cast("zext", I64)]

    (started,) = f.loop(1, count, start, count.like(0))
    f.call(name, pointer, job)
    f.loop(
        0,
        started,
        lambda k: f.call(EXTERNAL + "pthread_join", I32, f.load(I64, handles + k * 8), null),
    )


def claim(counter: Value, count: Value) -> Value:
    """Add to a counter that threads share, and return what it was."""
    f = counter.function
    return f.emit(I64, f"atomicrmw add {f.pointer_to(I64, counter)}, {count} monotonic")
