"""One small table, in the ways that people save it."""

import io
from decimal import Decimal

from ksketch.cli.datafile.line_reader import LineReader
from ksketch.cli.datafile.read_options import ReadOptions
from ksketch.cli.datafile.rows import Rows

CLEAN = "key,delta\nCafé,5\nsku-7,-1234.5\nCafé,1500\n"
ROWS = [("Café", 5), ("sku-7", Decimal("-1234.5")), ("Café", 1500)]
BODY = CLEAN.partition("\n")[2]
LINES = "".join(f'{{"key": "{key}", "delta": {delta}}}\n' for key, delta in ROWS)


SAVED = {
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "German thousands": "Key;Delta\nCafé;5\nsku-7;-1.234,50\nCafé;1.500\n",
    "English thousands": 'key,delta\nCafé,5.00\nsku-7,"-1,234.50"\nCafé,"1,500"\n',
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "header case": " KEY , Delta\n" + BODY,
    "blank rows": "\n \n" + CLEAN.replace("\n", "\n,\n\n"),
    "title": "Stock, January\nprinted; today\n\n" + CLEAN,
    "title and other names": "Stock,\n,\nsku,qty\n" + BODY,
    "remark and other names": "# stock\nsku,qty\n" + BODY,
    "no header": BODY,
    "delta first": "qty,sku\n5,Café\n-1234.5,sku-7\n1500,Café\n",
    "one known name": "n,key\n5,Café\n-1234.5,sku-7\n1500,Café\n",
    "an empty first column": "".join(f",{line}\n" for line in ["sku,qty", *BODY.split()]),
    "a comma after each row": "sku,qty\n" + BODY.replace("\n", ",\n"),
    "spaces": 'key,delta\n Café\0 , 5\n "sku-7" , "-1234.5" \nCafé\u00a0,1500\n',
    "a name on two lines": 'key,delta,"a\nnote",b\n' + BODY.replace("\n", ',"x\ny",z\n'),
    "joined files": "key,delta\nCafé,5\n\ufeffkey,delta\nsku-7,-1234.5\nCafé,1500\n",
    "JSON Lines": LINES,
    "JSON Lines, spaced": "\n" + LINES.replace("\n", "\r\n\r\n"),
    "JSON Lines, in capitals": LINES.replace("key", "Key").replace("delta", "DELTA"),
    "JSON Lines, two fields": LINES.replace("key", "sku").replace("delta", "qty"),
    "JSON Lines, quoted": LINES.replace('a": ', 'a": "').replace("}", '"}'),
}


def rows_of(content, kind=io.BytesIO, **choices):
    data = content.encode() if isinstance(content, str) else content
    return Rows(LineReader("f", kind(data), None), ReadOptions(**choices))


def read(content, **choices):
    return [(key.decode(), delta) for _, key, delta, _ in rows_of(content, **choices)]
