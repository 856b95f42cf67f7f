"""Reading and writing files.

`load` is the entry point for reading channels. It wraps a file, folder or object in a
`reading.source.Source`, which decodes the bytes with `containers` into named arrays or tables. The
first module of `formats` that recognises the source reads it, and uses `interpret` to turn names,
units and conventions into the model's. Throughout, the source records what was assumed and which
arrays were used, so that whatever is ambiguous or left out gets a warning.

`store` writes and reads fastorch's own versioned files. `files` and `text` hold the file access
that the whole package shares, and `event_files` and `html_tables` write for TensorBoard and
notebooks.
"""
