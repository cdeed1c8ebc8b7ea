"""Files in and out. Start at `series`.

    text -> delimited | records | gpx -> columns -> numerals, timecolumn -> spool -> chronology

Bytes become text, text a table of cells, the chosen columns numbers on disk, and those are put in
order. `writers` and `plot` take the estimates.
"""
