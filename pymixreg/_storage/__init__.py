"""Results as files that hold no pickle.

A result is first taken apart into a *record*: nested dicts of numbers, text and arrays. `model`,
`formulas` and `estimates` make the parts of a record and read them back, `plain` turns it into JSON
and arrays, and `files` writes those as netCDF. A file is not trusted: `schema` checks the shape of
its record, and its formulas are run by `evaluation`, with only the names in `allowed`.

The keys of a record are stored, and so are for good: add to them, and read a new one with a
default. A record never holds the free vector, whose scaling is a matter of numerical convenience.
It holds the parameters of the working predictors, together with the rotation that defines those.
"""
