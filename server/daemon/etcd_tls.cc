#include "server/daemon/etcd_tls.h"

#include <boost/asio/ssl.hpp>

#include "common/base/units.h"
#include "common/runtime/real/posix.h"

namespace lhrs {

Result<EtcdTls> make_etcd_tls(const EtcdTlsFiles& files) {
  namespace ssl = boost::asio::ssl;
  if (files.certificate.empty() != files.key.empty())
    return invalid("--etcd-cert and --etcd-key belong together; give both");
  if (files.authority.empty()) {
    if (files.certificate.empty()) return EtcdTls();
    return invalid(
        "--etcd-cert needs --etcd-ca, the authority that has signed etcd's certificates; give that "
        "too");
  }
  const auto tls = std::make_shared<ssl::context>(ssl::context::tls_client);
  SSL_CTX_set_min_proto_version(tls->native_handle(), TLS1_2_VERSION);
  tls->set_verify_mode(ssl::verify_peer);
  // OpenSSL would ask on the terminal.
  tls->set_password_callback([](size_t /*room*/, auto /*purpose*/) { return std::string(); });
  boost::system::error_code error;
  const auto load = [&](const std::string& flag, const std::string& path, std::string_view wanted,
                        const auto& use) -> Status {
    const auto text = read_whole_file(path);
    if (!text)
      return invalid(text.error().message + "; give " + flag + " a file that this user can read");
    use(boost::asio::buffer(*text));
    if (!error && !text->empty()) return Ok{};
    return invalid(quote(path) + " is of no use (" + (error ? error.message() : "empty") +
                   "); give " + flag + " " + std::string(wanted));
  };
  TRY(load("--etcd-ca", files.authority, "the authority's certificate, in PEM",
           [&](auto pem) { std::ignore = tls->add_certificate_authority(pem, error); }));
  if (files.certificate.empty()) return tls;
  TRY(load("--etcd-cert", files.certificate, "a client certificate, in PEM",
           [&](auto pem) { std::ignore = tls->use_certificate_chain(pem, error); }));
  TRY(load("--etcd-key", files.key, "that certificate's key, in PEM and without a password",
           [&](auto pem) { std::ignore = tls->use_private_key(pem, ssl::context::pem, error); }));
  if (SSL_CTX_check_private_key(tls->native_handle()) != 1)
    return invalid(quote(files.key) + " is not the key of " + quote(files.certificate) +
                   "; give a pair that matches");
  return tls;
}

}  // namespace lhrs
