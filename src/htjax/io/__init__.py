"""Users' files: study files and data tables in, tables of numbers out."""
