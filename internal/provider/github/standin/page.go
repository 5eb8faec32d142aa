package standin

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"strings"
)

// A Page is what GET returns for a path. Only pages have ETags, so a repeat of any other request is charged again.
type Page struct {
	Body string
	// Items, if not nil, replace Body: JSON values that are served as a list, by page and per_page, with Link.
	Items []string
	// Header is added to a 200.
	Header http.Header
}

// Put sets the page at a path, which has neither query nor /api/v3.
func (s *Server) Put(path string, page Page) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pages[path] = page
}

func (x *exchange) answerPage(page Page) {
	body, link := page.Body, ""
	if page.Items != nil {
		body, link = x.paginate(page.Items)
	}
	hashed := ""
	for _, name := range []string{"Accept", "Authorization", "Cookie"} {
		if value := x.Header.Get(name); value != "" {
			hashed += value + ":"
		}
	}
	tag := fmt.Sprintf(`"%x"`, sha256.Sum256([]byte(hashed+body)))

	audience := "private"
	if x.Owner == Anonymous {
		audience = "public"
	}
	x.header.Set("Cache-Control", audience+", max-age=60, s-maxage=60")
	x.header["Vary"] = []string{"Accept, Authorization, Cookie, X-GitHub-OTP",
		"Accept-Encoding, Accept, X-Requested-With"}
	if strings.Contains(x.Header.Get("If-None-Match"), tag) {
		x.header.Set("ETag", tag)
		x.Status = http.StatusNotModified
		return
	}
	x.header.Set("ETag", "W/"+tag)
	if link != "" {
		x.header.Set("Link", link)
	}
	maps.Copy(x.header, page.Header.Clone())
	x.Status, x.answer = http.StatusOK, []byte(body)
}

func (x *exchange) paginate(items []string) (body, link string) {
	query := x.request.URL.Query()
	size, _ := strconv.Atoi(query.Get("per_page"))
	size = min(cmp.Or(max(size, 0), 30), 100)
	last := max(1, (len(items)+size-1)/size)
	page, _ := strconv.Atoi(query.Get("page"))
	page = min(max(page, 1), last+1)

	var links []string
	add := func(rel string, page int) {
		query.Set("page", strconv.Itoa(page))
		links = append(links, fmt.Sprintf("<%s%s?%s>; rel=%q", x.base, x.path, query.Encode(), rel))
	}
	if page < last {
		add("next", page+1)
		add("last", last)
	}
	if page > 1 {
		add("prev", page-1)
		add("first", 1)
	}
	items = items[min(len(items), (page-1)*size):min(len(items), page*size)]
	return "[" + strings.Join(items, ",") + "]", strings.Join(links, ", ")
}
