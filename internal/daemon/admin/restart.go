package admin

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// Restarting serves a call that closes the admin server before it has its answer, so it takes the connection over.
func Restarting(restart func(actor string, answer func(api.Restarted, error))) http.Handler {
	return handler(func(w http.ResponseWriter, r *http.Request) error {
		if _, err := readBody(w, r); err != nil {
			return err
		}
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return err
		}
		restart(Recorder(r.Context()), func(restarted api.Restarted, err error) {
			defer conn.Close()
			code, value := http.StatusOK, any(restarted)
			if err != nil {
				code, value = statusOf(err), api.Error{Message: err.Error()}
			}
			body, _ := json.Marshal(value) // strings and numbers
			answer := http.Response{
				StatusCode: code, ProtoMajor: 1, ProtoMinor: 1, Close: true,
				Header:        http.Header{"Content-Type": {"application/json"}},
				ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
			}
			_ = answer.Write(conn) // the restart stands whether or not the caller hears of it
		})
		return nil
	})
}
