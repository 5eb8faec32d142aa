package github

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"io"
	"strings"
	"sync"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// An apiError is an error as GitHub words it: the body of a REST answer, or one entry of an errors array.
type apiError struct{ Type, Message string }

// refusal matches only the opening words, since other errors quote the caller's text further on.
func (e apiError) refusal() event.Refusal {
	begins := func(words string) bool { return hasPrefixFold(e.Message, words) }
	switch {
	case begins("You have exceeded a secondary rate limit"), begins("You have triggered an abuse detection"):
		if strings.Contains(e.Message, "content creation") {
			return event.RefusedCreation
		}
		return event.RefusedPace
	case begins("was submitted too quickly"):
		return event.RefusedCreation
	case begins("Maximum number of login attempts exceeded"):
		return event.RefusedPace
	case begins("API rate limit exceeded"), begins("API rate limit already exceeded"),
		e.Type == "RATE_LIMIT", e.Type == "RATE_LIMITED":
		return event.RefusedQuota
	}
	return 0
}

// readRefusal looks for a refusal at the top level of a JSON body that may be gzipped or cut short, and never
// inside its data. message is the body's own, and explained says that it gives a reason, of whatever kind.
func readRefusal(head []byte) (refusal event.Refusal, message string, explained bool) {
	if bytes.HasPrefix(head, gzipMagic) {
		in := inflaters.Get().(*inflater)
		defer inflaters.Put(in)
		head = in.inflate(head)
	}
	if !bytes.Contains(head, []byte(`"message"`)) && !bytes.Contains(head, []byte(`"errors"`)) {
		return 0, "", false
	}
	d := json.NewDecoder(bytes.NewReader(head))
	if !opens(d, '{') {
		return 0, "", false
	}
	for refusal == 0 && d.More() {
		key, err := d.Token()
		if err != nil {
			break
		}
		if key == "errors" {
			e := readErrors(d)
			return e.refusal(), cmp.Or(e.Message, message), true
		}
		var value any
		if d.Decode(&value) != nil {
			break
		}
		switch text, _ := value.(string); key {
		case "message":
			refusal = apiError{Message: text}.refusal()
			message = text
			explained = true
		case "documentation_url":
			if strings.HasSuffix(text, "secondary-rate-limits") || strings.HasSuffix(text, "#abuse-rate-limits") {
				refusal = event.RefusedPace
			}
		}
	}
	return refusal, message, explained
}

// readErrors returns the first error that is a refusal, if any is.
func readErrors(d *json.Decoder) apiError {
	for listed := opens(d, '['); listed && d.More(); {
		var e apiError
		if d.Decode(&e) != nil {
			break
		}
		if e.refusal() != 0 {
			return e
		}
	}
	return apiError{}
}

// ranNothing reports whether a GraphQL answer shows that no mutation was run: it was refused as a whole, or each one
// was by itself. An answer that is cut short shows nothing.
func ranNothing(head []byte) bool {
	if bytes.HasPrefix(head, gzipMagic) {
		in := inflaters.Get().(*inflater)
		defer inflaters.Put(in)
		head = in.inflate(head)
	}
	var answer struct {
		Data   map[string]any
		Errors []struct {
			apiError
			Path []any
		}
	}
	if json.Unmarshal(head, &answer) != nil {
		return false
	}
	refused := map[string]bool{}
	for _, e := range answer.Errors {
		if e.refusal() == 0 || len(e.Path) > 1 {
			return false
		}
		if len(e.Path) == 1 {
			field, _ := e.Path[0].(string)
			refused[field] = true
		}
	}
	for field, result := range answer.Data {
		if result != nil || !refused[field] {
			return false
		}
	}
	// One field's error may have made all of the data null, and so hidden the results of the others.
	return len(answer.Data) == len(refused)
}

func opens(d *json.Decoder, bracket json.Delim) bool {
	token, err := d.Token()
	return err == nil && token == bracket
}

var gzipMagic = []byte{0x1f, 0x8b}

type inflater struct {
	reader gzip.Reader
	plain  [PeekSize]byte
}

var inflaters = sync.Pool{New: func() any { return new(inflater) }}

// inflate returns as much as can be had of the first PeekSize bytes, valid until the next call.
func (in *inflater) inflate(head []byte) []byte {
	if in.reader.Reset(bytes.NewReader(head)) != nil {
		return nil
	}
	n, _ := io.ReadFull(&in.reader, in.plain[:]) // the stream is expected to break off
	return in.plain[:n]
}
