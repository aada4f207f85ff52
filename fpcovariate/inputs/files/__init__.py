"""Tables in files, as spreadsheets and statistics packages write them."""
