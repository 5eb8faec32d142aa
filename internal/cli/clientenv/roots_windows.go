package clientenv

import (
	"encoding/pem"
	"unsafe"

	"golang.org/x/sys/windows"
)

// storeRoots returns the system's roots as PEM, which crypto/x509 will not give out.
func storeRoots() (roots []byte) {
	store, err := windows.CertOpenSystemStore(0, windows.StringToUTF16Ptr("ROOT"))
	if err != nil {
		return nil
	}
	defer func() { _ = windows.CertCloseStore(store, 0) }()
	var cert *windows.CertContext
	for {
		if cert, err = windows.CertEnumCertificatesInStore(store, cert); err != nil {
			return roots
		}
		roots = append(roots,
			pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: unsafe.Slice(cert.EncodedCert, cert.Length)})...)
	}
}

// systemBundle is empty, since Windows keeps its roots in no file.
func systemBundle() string { return "" }
