"""Progress bars, and a solution's summary as text or as a table in a notebook."""
