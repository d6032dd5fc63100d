# The public keys that the hub lets in; the first is its own.
"hub": "N=H3(hZ4GF1S=@TjoIS6*0z$9vT@%S=Xmd>HUzC>"
"viewer": "?QF..Y7CPbl1np(edTbL2zUOoO$+j8ibXCD048bg"
