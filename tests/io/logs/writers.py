"""Files as NumPy, SciPy, HDF5 and a spreadsheet write them."""

import io
import zipfile

import h5py
import numpy as np
import openpyxl
import scipy.io


def saved(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def mat(variables, **options):
    return saved(scipy.io.savemat, variables, **options)


def mat73(variables, **options):
    """MATLAB's HDF5 has 512 bytes of its own first, and each array transposed with its class."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            inner.attrs["MATLAB_class"] = np.bytes_("struct")
            for pair in value.items():
                put(inner, *pair)
            return
        is_text = isinstance(value, str)
        data = np.array([*map(ord, value)], "u2") if is_text else np.asarray(value, float)
        stored = group.create_dataset(name, data=np.atleast_2d(data).T, **options)
        stored.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for pair in variables.items():
            put(file, *pair)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()
