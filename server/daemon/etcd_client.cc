#include "server/daemon/etcd_client.h"

#include <openssl/evp.h>

#include <boost/asio/connect.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/ssl.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http.hpp>
#include <boost/json.hpp>

#include "common/base/bytes.h"
#include "common/runtime/real/address.h"

namespace lhrs {

namespace asio = boost::asio;
namespace http = boost::beast::http;
namespace json = boost::json;

namespace {

// How long an endpoint may be silent before the next one is asked too.
constexpr Duration kHeadStart = 200ms;

Code code_of_refusal(const json::value& answer) {
  // gRPC's status codes.
  constexpr int kNotFound = 5;
  constexpr int kOutOfRange = 11;
  // Its status code also stands for "too many requests".
  if (text_at(answer, "/message").ends_with("database space exceeded")) return Code::kNoSpace;
  const json::value& code = field_at(answer, "/code");
  return code == kNotFound || code == kOutOfRange ? Code::kOutdated : Code::kUnavailable;
}

}  // namespace

struct EtcdClient::Endpoint {
  Error fault(const std::string& what, Code code = Code::kUnavailable) const {
    return {code, "etcd at " + address + ": " + what};
  }

  std::string address;
  EtcdTls tls;
  // Kept while it works. Look-ups share one thread, so one that hangs holds up all later ones.
  asio::ip::tcp::resolver::results_type resolved;
};

// One HTTP request, on a connection of its own. It runs on the event loop, since requests that hang
// would use up a pool of threads. Asio's handlers share it with the coroutine that waits for it.
class EtcdClient::Exchange : public std::enable_shared_from_this<Exchange> {
 public:
  using Response = http::response<http::string_body>;

  Exchange(RealRuntime& runtime, std::shared_ptr<Endpoint> endpoint)
      : runtime_(runtime),
        endpoint_(std::move(endpoint)),
        resolver_(runtime.io()),
        socket_(runtime.io()),
        ended_(runtime) {}

  Task<Result<Response>> run(http::verb verb, std::string target, std::string body,
                             Duration limit) {
    CO_LET(const HostPort where, split_address(endpoint_->address));
    request_ = {verb, target, 11, std::move(body)};
    request_.set(http::field::host, endpoint_->address);
    request_.prepare_payload();
    response_.body_limit(kGiB);
    const Finally hang_up([this] { end(asio::error::operation_aborted); });
    if (endpoint_->tls) expect_host(where.host);
    if (endpoint_->resolved.empty()) {
      resolve(where);
    } else {
      connect();
    }
    if (!co_await ended_.until([this] { return has_ended_; }, runtime_.now() + limit))
      end(asio::error::timed_out);
    if (!error_) co_return response_.release();
    endpoint_->resolved = {};
    co_return endpoint_->fault(error_.message() + advice());
  }

 private:
  using ErrorCode = boost::system::error_code;

  void resolve(const HostPort& where) {
    ErrorCode is_a_name;
    endpoint_->resolved =
        resolver_.resolve(where.host, where.port, asio::ip::resolver_base::numeric_host, is_a_name);
    if (!is_a_name) return connect();
    resolver_.async_resolve(where.host, where.port,
                            [this, self = shared_from_this()](ErrorCode error, const auto& found) {
                              if (!error) endpoint_->resolved = found;
                              if (goes_on(error)) connect();
                            });
  }

  void connect() {
    asio::async_connect(socket_, endpoint_->resolved,
                        [this, self = shared_from_this()](ErrorCode error, const auto&) {
                          if (goes_on(error)) greet();
                        });
  }

  void expect_host(const std::string& host) {
    tls_ = std::make_unique<asio::ssl::stream<asio::ip::tcp::socket&>>(socket_, *endpoint_->tls);
    SSL* ssl = tls_->native_handle();
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), host.c_str()) == 1) return;
    SSL_set1_host(ssl, host.c_str());
    SSL_set_tlsext_host_name(ssl, host.c_str());
  }

  void greet() {
    if (!tls_) return send(socket_);
    tls_->async_handshake(asio::ssl::stream_base::client,
                          [this, self = shared_from_this()](ErrorCode error) {
                            if (goes_on(error)) send(*tls_);
                          });
  }

  template <class Stream>
  void send(Stream& stream) {
    connected_ = true;
    http::async_write(stream, request_,
                      [this, &stream, self = shared_from_this()](ErrorCode error, size_t) {
                        if (!goes_on(error)) return;
                        http::async_read(stream, buffer_, response_,
                                         [self](ErrorCode outcome, size_t) { self->end(outcome); });
                      });
  }

  std::string advice() const {
    if (error_ == asio::error::timed_out || error_ == asio::error::connection_refused) return "";
    if (!tls_) return connected_ ? "; if it speaks TLS, add --etcd-ca" : "";
    if (const long verdict = SSL_get_verify_result(tls_->native_handle()); verdict != X509_V_OK) {
      return fmt::format(
          " ({}); check --etcd-ca, and that etcd's certificate names the address of --etcd",
          X509_verify_cert_error_string(verdict));
    }
    return connected_ ? "; if it wants a client certificate, give --etcd-cert one that it trusts"
                      : "; if it speaks plain HTTP, leave --etcd-ca out";
  }

  bool goes_on(ErrorCode error) {
    if (error) end(error);
    return !has_ended_;
  }

  void end(ErrorCode outcome) {
    if (std::exchange(has_ended_, true)) return;
    error_ = outcome;
    resolver_.cancel();
    ErrorCode ignored;
    std::ignore = socket_.close(ignored);
    ended_.notify();
  }

  RealRuntime& runtime_;
  std::shared_ptr<Endpoint> endpoint_;
  asio::ip::tcp::resolver resolver_;
  asio::ip::tcp::socket socket_;
  std::unique_ptr<asio::ssl::stream<asio::ip::tcp::socket&>> tls_;
  bool connected_ = false;
  http::request<http::string_body> request_;
  boost::beast::flat_buffer buffer_;
  http::response_parser<http::string_body> response_;
  bool has_ended_ = false;
  ErrorCode error_;
  Signal ended_;
};

EtcdClient::EtcdClient(RealRuntime& runtime, const EtcdAccess& access) : runtime_(runtime) {
  for (const std::string& address : access.addresses)
    endpoints_.push_back(std::make_shared<Endpoint>(Endpoint{address, access.tls}));
}

Task<EtcdClient::Answer> EtcdClient::call(std::string path, json::object body, Duration limit) {
  Answer best = unavailable("etcd has no endpoint");
  Signal changed(runtime_);
  const auto attempt = [&](size_t endpoint) -> Task<> {
    Answer answer = co_await call_at(endpoint, path, body, limit);
    if (!best.is(Code::kUnavailable)) co_return;
    best = std::move(answer);
    if (!best.is(Code::kUnavailable)) last_to_answer_ = endpoint;
    changed.notify();
  };
  Scope attempts;
  const auto settled = [&] { return !best.is(Code::kUnavailable) || attempts.empty(); };
  const size_t first = last_to_answer_;
  for (size_t asked = 0; asked < endpoints() && best.is(Code::kUnavailable); ++asked) {
    attempts.spawn(attempt((first + asked) % endpoints()));
    co_await changed.until(settled, runtime_.now() + kHeadStart);
  }
  co_await changed.until(settled);
  co_return best;
}

Task<EtcdClient::Answer> EtcdClient::call_at(size_t endpoint, std::string path, json::object body,
                                             Duration limit) {
  const auto exchange = std::make_shared<Exchange>(runtime_, endpoints_.at(endpoint));
  CO_LET(const Exchange::Response response,
         co_await exchange->run(http::verb::post, "/v3/" + path, json::serialize(body), limit));
  boost::system::error_code garbled;
  json::value answer = json::parse(response.body(), garbled);
  // A renewal of a lease is a stream, which can fail after its header has said that all is well.
  if (!garbled && response.result() == http::status::ok && field_at(answer, "/error").is_null())
    co_return answer;
  co_return endpoints_[endpoint]->fault(quote(response.body().substr(0, 200)),
                                        code_of_refusal(answer));
}

Task<Result<std::string>> EtcdClient::metrics_at(size_t endpoint, Duration limit) {
  const auto exchange = std::make_shared<Exchange>(runtime_, endpoints_.at(endpoint));
  CO_LET(Exchange::Response response,
         co_await exchange->run(http::verb::get, "/metrics", "", limit));
  co_return std::move(response.body());
}

json::object put_step(json::object request) {
  json::object step;
  step["request_put"] = std::move(request);
  return step;
}

std::string to_base64(std::string_view bytes) {
  std::string text(divide_up(bytes.size(), 3) * 4 + 1, '\0');
  text.resize(EVP_EncodeBlock(reinterpret_cast<uint8_t*>(text.data()), view_of(bytes).data(),
                              static_cast<int>(bytes.size())));
  return text;
}

std::string from_base64(std::string_view text) {
  std::string bytes(text.size(), '\0');
  const int size = EVP_DecodeBlock(reinterpret_cast<uint8_t*>(bytes.data()), view_of(text).data(),
                                   static_cast<int>(text.size()));
  bytes.resize(std::max<int64_t>(size - std::ranges::count(text, '='), 0));
  return bytes;
}

const json::value& field_at(const json::value& answer, std::string_view pointer) {
  static const json::value missing;
  boost::system::error_code ignored;
  const json::value* found = answer.find_pointer(pointer, ignored);
  return found == nullptr ? missing : *found;
}

std::string text_at(const json::value& answer, std::string_view pointer) {
  const json::string* text = field_at(answer, pointer).if_string();
  return text == nullptr ? "" : std::string(*text);
}

int64_t number_at(const json::value& answer, std::string_view pointer) {
  return std::strtoll(text_at(answer, pointer).c_str(), nullptr, 10);
}

const json::array& list_at(const json::value& answer, std::string_view pointer) {
  static const json::array empty;
  const json::array* list = field_at(answer, pointer).if_array();
  return list == nullptr ? empty : *list;
}

}  // namespace lhrs
