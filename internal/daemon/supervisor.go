package daemon

import (
	"errors"
	"net"
	"os"
	"strconv"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// notifySocket is where systemd listens to a service of Type=notify, or "". A daemon that `run` has started may have
// the variable of another service.
func notifySocket() string {
	if os.Getenv(api.StartedByRunVar) != "" {
		return ""
	}
	return os.Getenv("NOTIFY_SOCKET")
}

func startedBySystemd() bool { return os.Getenv("SYSTEMD_EXEC_PID") == strconv.Itoa(os.Getpid()) }

// supervised reports whether systemd or a container's runtime decides when the daemon runs.
func supervised() bool { return os.Getpid() == 1 || startedBySystemd() || notifySocket() != "" }

// checkSupervisor refuses a restart where the end of this process would end its successor too.
func checkSupervisor() error {
	switch {
	case os.Getpid() == 1:
		return errors.New("this daemon is its container's first process, and the container would end with it; " +
			"replace the container instead, which fails no new call in a fleet")
	case startedBySystemd() && notifySocket() == "":
		return errors.New("systemd would end the service with this process; give the unit Type=notify and " +
			"NotifyAccess=all, as the one that comes with ratelord has, and `systemctl restart` it once")
	}
	return nil
}

// tellSystemd says which process serves.
func (d *Daemon) tellSystemd(pid int) {
	if notifySocket() == "" {
		return
	}
	conn, err := net.Dial("unixgram", notifySocket())
	if err == nil {
		defer conn.Close()
		_, err = conn.Write([]byte("MAINPID=" + strconv.Itoa(pid) + "\nREADY=1"))
	}
	if err != nil {
		d.log.Warn("systemd was not told which process serves", "error", err)
	}
}
