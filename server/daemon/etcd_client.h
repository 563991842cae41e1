#pragma once

#include <boost/json/value.hpp>

#include "common/runtime/real/real_runtime.h"
#include "server/daemon/etcd_tls.h"

namespace lhrs {

// Speaks to the JSON gateway of etcd's members. An error is kNoSpace if etcd is over its quota,
// kOutdated if the lease or revision is gone, and otherwise kUnavailable. A change may have been
// applied in spite of any error, or be applied later.
class EtcdClient {
 public:
  using Answer = Result<boost::json::value>;
  static constexpr Duration kRequestTime = 2s;

  EtcdClient(RealRuntime& runtime, const EtcdAccess& access);

  // Asks one endpoint, and then further ones while none has answered. So etcd may get the request
  // several times, also after the call has returned, and that must do no harm.
  Task<Answer> call(std::string path, boost::json::object body, Duration limit = kRequestTime);

  // For what concerns a single member. Endpoints are numbered from 0.
  size_t endpoints() const { return endpoints_.size(); }
  Task<Answer> call_at(size_t endpoint, std::string path, boost::json::object body, Duration limit);
  Task<Result<std::string>> metrics_at(size_t endpoint, Duration limit);

 private:
  struct Endpoint;
  class Exchange;

  RealRuntime& runtime_;
  std::vector<std::shared_ptr<Endpoint>> endpoints_;
  size_t last_to_answer_ = 0;
};

// A step of a transaction.
boost::json::object put_step(boost::json::object request);

// The gateway spells keys and values in Base64.
std::string to_base64(std::string_view bytes);
std::string from_base64(std::string_view text);

// The gateway leaves out fields that are empty, zero or false, and spells numbers as text.
const boost::json::value& field_at(const boost::json::value& answer, std::string_view pointer);
std::string text_at(const boost::json::value& answer, std::string_view pointer);
int64_t number_at(const boost::json::value& answer, std::string_view pointer);
const boost::json::array& list_at(const boost::json::value& answer, std::string_view pointer);

}  // namespace lhrs
