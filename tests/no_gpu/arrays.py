"""NumPy with CuPy's rules: device and host arrays do not mix, and only `asarray` and `to_host` cross over."""

import os

import numpy as np


def _plain(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.ndarray) and not isinstance(value, OnDevice):
        raise TypeError("a host array was given to a device operation")
    return value.data_on_host if isinstance(value, OnDevice) else value


def _wrapped(value):
    if isinstance(value, np.ndarray | np.generic):
        return OnDevice(np.asarray(value))
    return value


def _strict(function):
    return lambda *args, **options: _wrapped(
        function(*_plain(args), **{key: _plain(value) for key, value in options.items()})
    )


class OnDevice:
    __array_ufunc__ = None

    def __init__(self, array):
        self.data_on_host = array

    def __array__(self, *args, **options):
        raise TypeError("a device array was given to NumPy")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "ndim", "strides", "itemsize", "nbytes"):
            return getattr(self.data_on_host, name)
        if name in ("T", "real"):
            return OnDevice(getattr(self.data_on_host, name))
        if name in ("any", "astype", "reshape", "sum", "transpose", "view"):
            return _strict(getattr(self.data_on_host, name))
        raise AttributeError(name)

    @property
    def __cuda_array_interface__(self):
        """Only an MPI that is CUDA-aware may ask."""
        assert os.environ.get("WEYLWALK_CUDA_AWARE") == "1", "a device array was given to MPI"
        return {
            key: self.data_on_host.__array_interface__[key] for key in ("shape", "typestr", "data", "strides")
        } | {"version": 3}

    def get(self, stream, out):
        stream.carry(out, self.data_on_host, pinned=out)

    def set(self, array, stream):
        stream.carry(self.data_on_host, array, pinned=array)

    def __len__(self):
        return len(self.data_on_host)

    def __int__(self):
        return int(self.data_on_host)

    def __iter__(self):
        return map(_wrapped, self.data_on_host)

    def __getitem__(self, index):
        return _wrapped(self.data_on_host[_plain(index)])

    def __setitem__(self, index, value):
        self.data_on_host[_plain(index)] = _plain(value)


for _operation in ("add", "radd", "iadd", "mul", "rmul", "imul", "itruediv", "matmul"):
    setattr(OnDevice, f"__{_operation}__", _strict(getattr(np.ndarray, f"__{_operation}__")))


class Namespace:
    """The functions of a NumPy module that are named, all of which CuPy has."""

    def __init__(self, module, names):
        self.names = names.split()
        for name in self.names:
            setattr(self, name, _strict(getattr(module, name)))


XP = Namespace(np, "add argwhere ascontiguousarray empty matmul moveaxis multiply take tensordot zeros")
XP.asarray = lambda array, order="K": OnDevice(np.array(array, order=order))
FFT = Namespace(np.fft, "fft ifft")
