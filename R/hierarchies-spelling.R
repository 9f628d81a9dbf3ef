# Codes that are spelt in several ways.

trimmed <- function(x) {
  trimws(x, whitespace = "[\\h\\v]")
}

# Codes have the same key if they look the same. They may differ in their Unicode form, in the kind and number of their
# spaces, and in invisible characters.
code_key <- function(x) {
  visible <- gsub("[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", decomposed(x), perl = TRUE)
  trimmed(gsub("[\\h\\v]+", " ", visible, perl = TRUE))
}

# Codes have the same loose key if they also differ in case, accents, punctuation or leading zeros. What separates two
# digits counts, so that 1.11 is not 11.1.
loose_key <- function(x) {
  x <- gsub("(?<=[0-9])[\\p{P} ]+(?=[0-9])", "|", tolower(code_key(x)), perl = TRUE)
  sub("^0+(?=.)", "", gsub("(?!-[0-9])[\\p{P} \u0300-\u036f]", "", x, perl = TRUE), perl = TRUE)
}

# The position of each of some `labels` among the `codes`. `factor()` writes the number 100000 as 1e+05.
match_codes <- function(labels, codes) {
  position <- match(labels, codes)
  if (anyNA(position)) {
    keys <- code_key(labels[is.na(position)])
    is_rounded <- grepl("^[0-9](\\.[0-9]+)?e\\+[0-9]+$", keys)
    keys[is_rounded] <- as_label(as.double(keys[is_rounded]))
    position[is.na(position)] <- match(keys, code_key(codes))
  }
  position
}

# Gives the codes that look the same in some `columns` the spelling that comes first.
with_one_spelling <- function(columns, subject) {
  codes <- setdiff(unlist(columns, use.names = FALSE), NA)
  keys <- code_key(codes)
  first <- codes[match(keys, keys)]
  changed <- which(first != codes)
  respaced <- first[changed][decomposed(first[changed]) != decomposed(codes[changed])]
  note("similar_codes", subject[length(respaced) > 0L], "{few(unique(respaced))} is also written with other spaces or
       invisible characters. The spellings count as one code.")
  lapply(columns, \(x) first[match(x, codes)])
}

# A parent that is not listed as a code is a top group, unless it looks like a misspelling of another.
check_unlisted_parents <- function(tops, links, subject) {
  groups <- union(intersect(links$code, links$parent), tops)
  plain <- gsub("[[:space:].]+$|^0+", "", tolower(groups))
  twin <- groups[match(plain, plain)]
  slip <- which(groups != twin & groups %in% tops)[1]
  if (!is.na(slip)) {
    fail("hierarchy", c(
      "{subject} has the parent {few(groups[slip])} in {links$place[match(groups[slip], links$parent)]}, and
       {few(twin[slip])} elsewhere.", i = "Spell them alike, or list both as codes."
    ))
  }
}

# Notes those of some `groups` that may be one group in two spellings.
note_similar_groups <- function(groups, subject) {
  groups <- setdiff(groups, NA)
  keys <- loose_key(groups)
  twins <- groups[keys %in% keys[duplicated(keys)][1]]
  note("similar_codes", subject[length(twins) > 0L], "{few(twins)} are spelt almost alike, but count as different
       groups. If they are one, spell them alike.")
}

# Text in which each accent is a character of its own, after its letter. Base R cannot normalise Unicode.
decomposed <- function(x) {
  wide <- which(grepl("[^ -~]", x, useBytes = TRUE))
  if (length(wide) == 0L) {
    return(x)
  }
  table <- strsplit(marked_letters, "")[[1]]
  is_mark <- grepl("\\p{M}", table, perl = TRUE)
  pairs <- matrix(table[!is_mark], 2L)
  marks <- matrix(table[is_mark][cumsum(is_mark)][!is_mark], 2L)[1L, ]
  text <- x[wide]
  # A letter may have two marks built in, so this goes on until none is left.
  while (length(present <- which(pairs[1L, ] %in% unlist(strsplit(text, "")))) > 0L) {
    for (index in present) {
      text <- gsub(pairs[1L, index], paste0(pairs[2L, index], marks[index]), text, fixed = TRUE)
    }
  }
  # Marks below a letter go before those above it.
  text <- gsub("([\u0300-\u0314]+)([\u031b\u0323-\u0331]+)", "\\2\\1", text, perl = TRUE)
  is_korean <- grepl("[\uac00-\ud7a3]", text, perl = TRUE)
  text[is_korean] <- vapply(text[is_korean], hangul_letters, character(1))
  replace(x, wide, text)
}

# Unicode numbers the Korean syllables by their 19 first consonants, 21 vowels and 28 endings, of which one is empty.
hangul_letters <- function(text) {
  points <- utf8ToInt(text)
  syllable <- replace(points - 0xac00, points < 0xac00 | points > 0xd7a3, NA)
  ending <- replace(syllable %% 28, syllable %% 28 == 0, NA)
  parts <- rbind(
    ifelse(is.na(syllable), points, 0x1100 + syllable %/% 588), 0x1161 + syllable %% 588 %/% 28, 0x11a7 + ending
  )
  intToUtf8(parts[!is.na(parts)])
}

# The canonical decompositions of Unicode for Latin, modern Greek, Cyrillic, Arabic and kana. Each combining mark is
# followed by pairs of letters: one that has the mark built in, and the same without it.
marked_letters <- paste0(
  "\u0300\u00c0A\u00c8E\u00ccI\u00d2O\u00d9U\u00e0a\u00e8e\u00eci\u00f2o\u00f9u\u01db\u00dc\u01dc\u00fc\u01f8N\u01f9n",
  "\u0400\u0415\u040d\u0418\u0450\u0435\u045d\u0438\u1e14\u0112\u1e15\u0113\u1e50\u014c\u1e51\u014d\u1e80W\u1e81w",
  "\u1ea6\u00c2\u1ea7\u00e2\u1eb0\u0102\u1eb1\u0103\u1ec0\u00ca\u1ec1\u00ea\u1ed2\u00d4\u1ed3\u00f4\u1edc\u01a0",
  "\u1edd\u01a1\u1eea\u01af\u1eeb\u01b0\u1ef2Y\u1ef3y\u0301\u00c1A\u00c9E\u00cdI\u00d3O\u00daU\u00ddY\u00e1a\u00e9e",
  "\u00edi\u00f3o\u00fau\u00fdy\u0106C\u0107c\u0139L\u013al\u0143N\u0144n\u0154R\u0155r\u015aS\u015bs\u0179Z\u017az",
  "\u01d7\u00dc\u01d8\u00fc\u01f4G\u01f5g\u01fa\u00c5\u01fb\u00e5\u01fc\u00c6\u01fd\u00e6\u01fe\u00d8\u01ff\u00f8",
  "\u0386\u0391\u0388\u0395\u0389\u0397\u038a\u0399\u038c\u039f\u038e\u03a5\u038f\u03a9\u0390\u03ca\u03ac\u03b1",
  "\u03ad\u03b5\u03ae\u03b7\u03af\u03b9\u03b0\u03cb\u03cc\u03bf\u03cd\u03c5\u03ce\u03c9\u0403\u0413\u040c\u041a",
  "\u0453\u0433\u045c\u043a\u1e08\u00c7\u1e09\u00e7\u1e16\u0112\u1e17\u0113\u1e2e\u00cf\u1e2f\u00ef\u1e30K\u1e31k",
  "\u1e3eM\u1e3fm\u1e4c\u00d5\u1e4d\u00f5\u1e52\u014c\u1e53\u014d\u1e54P\u1e55p\u1e78\u0168\u1e79\u0169\u1e82W\u1e83w",
  "\u1ea4\u00c2\u1ea5\u00e2\u1eae\u0102\u1eaf\u0103\u1ebe\u00ca\u1ebf\u00ea\u1ed0\u00d4\u1ed1\u00f4\u1eda\u01a0",
  "\u1edb\u01a1\u1ee8\u01af\u1ee9\u01b0\u0302\u00c2A\u00caE\u00ceI\u00d4O\u00dbU\u00e2a\u00eae\u00eei\u00f4o\u00fbu",
  "\u0108C\u0109c\u011cG\u011dg\u0124H\u0125h\u0134J\u0135j\u015cS\u015ds\u0174W\u0175w\u0176Y\u0177y\u1e90Z\u1e91z",
  "\u1eac\u1ea0\u1ead\u1ea1\u1ec6\u1eb8\u1ec7\u1eb9\u1ed8\u1ecc\u1ed9\u1ecd\u0303\u00c3A\u00d1N\u00d5O\u00e3a\u00f1n",
  "\u00f5o\u0128I\u0129i\u0168U\u0169u\u1e7cV\u1e7dv\u1eaa\u00c2\u1eab\u00e2\u1eb4\u0102\u1eb5\u0103\u1ebcE\u1ebde",
  "\u1ec4\u00ca\u1ec5\u00ea\u1ed6\u00d4\u1ed7\u00f4\u1ee0\u01a0\u1ee1\u01a1\u1eee\u01af\u1eef\u01b0\u1ef8Y\u1ef9y",
  "\u0304\u0100A\u0101a\u0112E\u0113e\u012aI\u012bi\u014cO\u014do\u016aU\u016bu\u01d5\u00dc\u01d6\u00fc\u01de\u00c4",
  "\u01df\u00e4\u01e0\u0226\u01e1\u0227\u01e2\u00c6\u01e3\u00e6\u01ec\u01ea\u01ed\u01eb\u022a\u00d6\u022b\u00f6",
  "\u022c\u00d5\u022d\u00f5\u0230\u022e\u0231\u022f\u0232Y\u0233y\u04e2\u0418\u04e3\u0438\u04ee\u0423\u04ef\u0443",
  "\u1e20G\u1e21g\u1e38\u1e36\u1e39\u1e37\u1e5c\u1e5a\u1e5d\u1e5b\u0306\u0102A\u0103a\u0114E\u0115e\u011eG\u011fg",
  "\u012cI\u012di\u014eO\u014fo\u016cU\u016du\u040e\u0423\u0419\u0418\u0439\u0438\u045e\u0443\u04c1\u0416\u04c2\u0436",
  "\u04d0\u0410\u04d1\u0430\u04d6\u0415\u04d7\u0435\u1e1c\u0228\u1e1d\u0229\u1eb6\u1ea0\u1eb7\u1ea1\u0307\u010aC",
  "\u010bc\u0116E\u0117e\u0120G\u0121g\u0130I\u017bZ\u017cz\u0226A\u0227a\u022eO\u022fo\u1e02B\u1e03b\u1e0aD\u1e0bd",
  "\u1e1eF\u1e1ff\u1e22H\u1e23h\u1e40M\u1e41m\u1e44N\u1e45n\u1e56P\u1e57p\u1e58R\u1e59r\u1e60S\u1e61s\u1e64\u015a",
  "\u1e65\u015b\u1e66\u0160\u1e67\u0161\u1e68\u1e62\u1e69\u1e63\u1e6aT\u1e6bt\u1e86W\u1e87w\u1e8aX\u1e8bx\u1e8eY",
  "\u1e8fy\u1e9b\u017f\u0308\u00c4A\u00cbE\u00cfI\u00d6O\u00dcU\u00e4a\u00ebe\u00efi\u00f6o\u00fcu\u00ffy\u0178Y",
  "\u03aa\u0399\u03ab\u03a5\u03ca\u03b9\u03cb\u03c5\u0401\u0415\u0407\u0406\u0451\u0435\u0457\u0456\u04d2\u0410",
  "\u04d3\u0430\u04da\u04d8\u04db\u04d9\u04dc\u0416\u04dd\u0436\u04de\u0417\u04df\u0437\u04e4\u0418\u04e5\u0438",
  "\u04e6\u041e\u04e7\u043e\u04ea\u04e8\u04eb\u04e9\u04ec\u042d\u04ed\u044d\u04f0\u0423\u04f1\u0443\u04f4\u0427",
  "\u04f5\u0447\u04f8\u042b\u04f9\u044b\u1e26H\u1e27h\u1e4e\u00d5\u1e4f\u00f5\u1e7a\u016a\u1e7b\u016b\u1e84W\u1e85w",
  "\u1e8cX\u1e8dx\u1e97t\u0309\u1ea2A\u1ea3a\u1ea8\u00c2\u1ea9\u00e2\u1eb2\u0102\u1eb3\u0103\u1ebaE\u1ebbe",
  "\u1ec2\u00ca\u1ec3\u00ea\u1ec8I\u1ec9i\u1eceO\u1ecfo\u1ed4\u00d4\u1ed5\u00f4\u1ede\u01a0\u1edf\u01a1\u1ee6U\u1ee7u",
  "\u1eec\u01af\u1eed\u01b0\u1ef6Y\u1ef7y\u030a\u00c5A\u00e5a\u016eU\u016fu\u1e98w\u1e99y\u030b\u0150O\u0151o\u0170U",
  "\u0171u\u04f2\u0423\u04f3\u0443\u030c\u010cC\u010dc\u010eD\u010fd\u011aE\u011be\u013dL\u013el\u0147N\u0148n\u0158R",
  "\u0159r\u0160S\u0161s\u0164T\u0165t\u017dZ\u017ez\u01cdA\u01cea\u01cfI\u01d0i\u01d1O\u01d2o\u01d3U\u01d4u",
  "\u01d9\u00dc\u01da\u00fc\u01e6G\u01e7g\u01e8K\u01e9k\u01ee\u01b7\u01ef\u0292\u01f0j\u021eH\u021fh\u030f\u0200A",
  "\u0201a\u0204E\u0205e\u0208I\u0209i\u020cO\u020do\u0210R\u0211r\u0214U\u0215u\u0476\u0474\u0477\u0475\u0311\u0202A",
  "\u0203a\u0206E\u0207e\u020aI\u020bi\u020eO\u020fo\u0212R\u0213r\u0216U\u0217u\u031b\u01a0O\u01a1o\u01afU\u01b0u",
  "\u0323\u1e04B\u1e05b\u1e0cD\u1e0dd\u1e24H\u1e25h\u1e32K\u1e33k\u1e36L\u1e37l\u1e42M\u1e43m\u1e46N\u1e47n\u1e5aR",
  "\u1e5br\u1e62S\u1e63s\u1e6cT\u1e6dt\u1e7eV\u1e7fv\u1e88W\u1e89w\u1e92Z\u1e93z\u1ea0A\u1ea1a\u1eb8E\u1eb9e\u1ecaI",
  "\u1ecbi\u1eccO\u1ecdo\u1ee2\u01a0\u1ee3\u01a1\u1ee4U\u1ee5u\u1ef0\u01af\u1ef1\u01b0\u1ef4Y\u1ef5y\u0324\u1e72U",
  "\u1e73u\u0325\u1e00A\u1e01a\u0326\u0218S\u0219s\u021aT\u021bt\u0327\u00c7C\u00e7c\u0122G\u0123g\u0136K\u0137k",
  "\u013bL\u013cl\u0145N\u0146n\u0156R\u0157r\u015eS\u015fs\u0162T\u0163t\u0228E\u0229e\u1e10D\u1e11d\u1e28H\u1e29h",
  "\u0328\u0104A\u0105a\u0118E\u0119e\u012eI\u012fi\u0172U\u0173u\u01eaO\u01ebo\u032d\u1e12D\u1e13d\u1e18E\u1e19e",
  "\u1e3cL\u1e3dl\u1e4aN\u1e4bn\u1e70T\u1e71t\u1e76U\u1e77u\u032e\u1e2aH\u1e2bh\u0330\u1e1aE\u1e1be\u1e2cI\u1e2di",
  "\u1e74U\u1e75u\u0331\u1e06B\u1e07b\u1e0eD\u1e0fd\u1e34K\u1e35k\u1e3aL\u1e3bl\u1e48N\u1e49n\u1e5eR\u1e5fr\u1e6eT",
  "\u1e6ft\u1e94Z\u1e95z\u1e96h\u0653\u0622\u0627\u0654\u0623\u0627\u0624\u0648\u0626\u064a\u0655\u0625\u0627\u3099",
  "\u304c\u304b\u304e\u304d\u3050\u304f\u3052\u3051\u3054\u3053\u3056\u3055\u3058\u3057\u305a\u3059\u305c\u305b",
  "\u305e\u305d\u3060\u305f\u3062\u3061\u3065\u3064\u3067\u3066\u3069\u3068\u3070\u306f\u3073\u3072\u3076\u3075",
  "\u3079\u3078\u307c\u307b\u3094\u3046\u309e\u309d\u30ac\u30ab\u30ae\u30ad\u30b0\u30af\u30b2\u30b1\u30b4\u30b3",
  "\u30b6\u30b5\u30b8\u30b7\u30ba\u30b9\u30bc\u30bb\u30be\u30bd\u30c0\u30bf\u30c2\u30c1\u30c5\u30c4\u30c7\u30c6",
  "\u30c9\u30c8\u30d0\u30cf\u30d3\u30d2\u30d6\u30d5\u30d9\u30d8\u30dc\u30db\u30f4\u30a6\u30f7\u30ef\u30f8\u30f0",
  "\u30f9\u30f1\u30fa\u30f2\u30fe\u30fd\u309a\u3071\u306f\u3074\u3072\u3077\u3075\u307a\u3078\u307d\u307b\u30d1\u30cf",
  "\u30d4\u30d2\u30d7\u30d5\u30da\u30d8\u30dd\u30db"
)
