def on_automatic_axes(function, *args, **kwargs):
    return function(*args, **kwargs)
