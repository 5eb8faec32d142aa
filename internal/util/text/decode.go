package text

import (
	"bytes"
	"iter"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// lookalikes are what editors and web pages put in place of plain line ends and spaces.
var lookalikes = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u0085", "\n", "\u2028", "\n",
	"\u2029", "\n",
	"\u00a0", " ", "\u202f", " ", "\u2009", " ", "\ufeff", "", "\u200b", "")

// Decode reads a text file as people save it: UTF-8, -16 or -32, with or without a byte-order mark, with any kind of
// line end. The result has \n and plain spaces. Bytes of any other encoding become U+FFFD.
func Decode(data []byte) string {
	// A file begins with a byte-order mark or an ASCII character, and either shows the encoding by its zero bytes.
	from := unicode.UTF8
	switch head := append(bytes.Clone(data[:min(4, len(data))]), 1, 1, 1, 1); {
	case head[0] == 0 && head[1] == 0:
		from = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case head[2] == 0 && head[3] == 0:
		from = utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case head[0] == 0 || head[0] == 0xfe && head[1] == 0xff:
		from = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case head[1] == 0 || head[0] == 0xff && head[1] == 0xfe:
		from = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	decoded, _ := from.NewDecoder().Bytes(data) // these decoders replace what they cannot read
	return lookalikes.Replace(string(decoded))
}

// Lines decodes a file and yields each line's number and trimmed text, without blank lines and those that begin with #.
func Lines(data []byte) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for i, line := range strings.Split(Decode(data), "\n") {
			if line = strings.TrimSpace(line); line != "" && line[0] != '#' && !yield(i+1, line) {
				return
			}
		}
	}
}
