package standin

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// HeadCommit is where git finds the main branch of every repository.
const HeadCommit = "0123456789abcdef0123456789abcdef01234567"

// answerContent gives the page that was Put, or just enough for GitHub's clients to be content.
func (s *Server) answerContent(x *exchange) {
	page, found := s.pages[x.path]
	parts := strings.Split(strings.Trim(x.path, "/"), "/")
	switch {
	case x.query != nil:
		x.reply(http.StatusOK, x.query.answer(x.Owner))
	case x.Method == http.MethodDelete:
		x.Status = http.StatusNoContent
	case x.Method == http.MethodPost:
		x.reply(http.StatusCreated, object{"id": 1, "number": 1, "url": x.base + x.path + "/1"})
	case found && !x.write:
		x.answerPage(page)
	case x.path == "/user" && x.Owner == Anonymous:
		x.fail(http.StatusUnauthorized, "Requires authentication")
	case x.path == "/user" && strings.HasPrefix(x.Owner, installationOwner):
		x.fail(http.StatusForbidden, "Resource not accessible by integration")
	case x.path == "/user":
		x.reply(http.StatusOK, x.user(x.Owner))
	case len(parts) == 2 && (parts[0] == "users" || parts[0] == "orgs"):
		x.reply(http.StatusOK, x.user(parts[1]))
	case len(parts) == 3 && parts[0] == "repos":
		x.reply(http.StatusOK, object{
			"id": 1, "name": parts[2], "full_name": parts[1] + "/" + parts[2], "owner": x.user(parts[1]),
			"default_branch": "main", "url": x.base + x.path,
		})
	case len(parts) > 3 && parts[0] == "repos" && (parts[3] == "tarball" || parts[3] == "zipball"):
		x.Status = http.StatusFound
		x.header.Set("Location", "https://codeload.github.com/"+strings.Join(parts[1:], "/"))
	case parts[0] == "search":
		x.reply(http.StatusOK, object{"total_count": 0, "incomplete_results": false, "items": []object{}})
	case slices.Contains([]string{"issues", "pulls", "comments", "labels", "repos", "releases", "commits"},
		parts[len(parts)-1]):
		x.reply(http.StatusOK, []object{})
	default:
		x.reply(http.StatusOK, object{})
	}
}

func (x *exchange) user(login string) object {
	return object{"login": login, "id": UserID(login), "type": "User", "url": x.base + "/users/" + login}
}

// answerGit advertises one branch, which is all that ls-remote asks for.
func (x *exchange) answerGit() {
	line := func(s string) string { return fmt.Sprintf("%04x%s\n", len(s)+5, s) }
	x.header.Set("Content-Type", "application/x-git-upload-pack-advertisement")
	x.Status = http.StatusOK
	x.answer = []byte(line("# service=git-upload-pack") + "0000" +
		line(HeadCommit+" HEAD\x00symref=HEAD:refs/heads/main") + line(HeadCommit+" refs/heads/main") + "0000")
}
