# show text|json: print standard input with each control, invisible or
# direction-changing character spelt out. Only text and a script's body
# get lines of their own, behind a bar: nothing else can pass for the script.
show() {
  od -An -v -tu1 | awk -v mode="$1" '
  function hex(s,  i, n) {
    for (i = 1; i <= length(s); i++)
      n = n * 16 + index("123456789abcdef", substr(s, i, 1))
    return n + 0
  }
  function hidden(c,  i) {
    for (i = 1; i < ranges; i += 2) if (c >= R[i] && c <= R[i + 1]) return 1
  }
  function put(c, bytes) {
    if (bar) printf "\n%s| ", pad
    if (lines && c == 10) { bar = 1; return }
    bar = 0
    if ((lines && c == 9) || (c > 31 && c < 127)) printf "%c", c
    else if (hidden(c)) printf "<U+%04X>", c
    else printf "%s", bytes
  }
  function broken() { put(60); printf "%s>", substr(codes, 2); more = 0 }
  function utf8(b) {
    if (more && (b < 128 || b > 191)) broken()
    if (more) { c = c * 64 + b - 128; more-- }
    else if (b < 128) { put(b); return }
    else {
      more = b < 194 || b > 244 ? 0 : b < 224 ? 1 : b < 240 ? 2 : 3
      c = more ? b % (64 / 2 ^ more) : 0
      least = more < 2 ? 128 : more < 3 ? 2048 : 65536
      bytes = codes = ""
    }
    bytes = bytes sprintf("%c", b); codes = codes sprintf(" 0x%02x", b)
    if (more == 0) { if (c < least) broken(); else put(c, bytes) }
  }
  function string(b, ch) {
    if (digits) { u = u tolower(ch); if (--digits == 0) put(hex(u), "\\u" u) }
    else if (escaped) {
      escaped = 0
      if (ch == "u") { digits = 4; u = "" }
      else if (ch in E) put(E[ch])
      else utf8(b)
    }
    else if (ch == "\\") escaped = 1
    else if (ch == "\"") { quoted = bar = lines = 0; if (more) broken() }
    else { if (length(word) < 5) word = word ch; utf8(b) }
  }
  function json(b,  ch) {
    ch = sprintf("%c", b)
    if (quoted) { string(b, ch); return }
    if (ch == "}" || ch == "]") {
      if (fresh) printf "(none)"
      if (ch == "}") pad = substr(pad, 3)
      fresh = list = 0; return
    }
    if (fresh && list == 0) printf "\n%s", pad
    fresh = ch == "{" || ch == "[" || ch == ","
    if (ch == "{") pad = pad "  "
    else if (ch == "[") list = 1
    else if (ch == ",") { if (list) printf ", " }
    else if (ch == "\"") { quoted = 1; bar = lines = body; body = 0; word = "" }
    else if (ch == ":") { printf ": "; body = word == "body" }
    else utf8(b)
  }
  BEGIN {
    ranges = split("0 1f 7f a0 ad ad 34f 34f 600 605 61c 61c 6dd 6dd 70f 70f " \
      "890 891 8e2 8e2 115f 1160 1680 1680 17b4 17b5 180b 180f 2000 200f " \
      "2028 202f 205f 206f 2800 2800 3000 3000 3164 3164 d800 f8ff fe00 fe0f " \
      "feff feff ffa0 ffa0 fff0 fffb 110bd 110bd 110cd 110cd 13430 1343f " \
      "1bca0 1bca3 1d173 1d17a 40000 1fffff", R, " ")
    for (i = 1; i <= ranges; i++) R[i] = hex(R[i])
    E["b"] = 8; E["t"] = 9; E["n"] = 10; E["f"] = 12; E["r"] = 13
    if (mode == "text") { pad = "  "; bar = lines = 1 }
  }
  { for (f = 1; f <= NF; f++) if (mode == "text") utf8($f + 0); else json($f + 0) }
  END { if (more) broken(); print "" }'
}
