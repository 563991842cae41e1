#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/base/result.h"

namespace boost::asio::ssl {
class context;  // NOLINT(readability-identifier-naming): the name is Asio's.
}

namespace lhrs {

// Files in PEM. Without an authority, etcd is called in plain HTTP.
struct EtcdTlsFiles {
  std::string authority;
  std::string certificate;
  std::string key;
};

using EtcdTls = std::shared_ptr<boost::asio::ssl::context>;

struct EtcdAccess {
  std::vector<std::string> addresses;
  EtcdTls tls;
};

// Null for plain HTTP. An error names the file, and what is wrong with it.
Result<EtcdTls> make_etcd_tls(const EtcdTlsFiles& files);

}  // namespace lhrs
