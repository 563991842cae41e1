#include "common/web/http_server.h"

#include <fcntl.h>

#include <boost/asio/steady_timer.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <deque>
#include <sstream>

#include "common/runtime/real/tcp_network.h"

namespace lhrs {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using ErrorCode = boost::system::error_code;
using HttpResponse = http::response<http::string_body>;

constexpr size_t kMostExchanges = 32;
constexpr size_t kLongestHeader = 8 * kKiB;
constexpr Duration kTimeForExchange = 10s;

struct Exchange {
  explicit Exchange(tcp::socket accepted)
      : socket(std::move(accepted)), timer(socket.get_executor(), kTimeForExchange) {}

  void end() {
    ErrorCode ignored;
    ignored = socket.close(ignored);
  }

  tcp::socket socket;
  asio::steady_timer timer;
  boost::beast::flat_buffer buffer{kLongestHeader};
  http::request_parser<http::empty_body> parser;
  HttpResponse response;
};

// Another site could point its own name at loopback, and then read the page through a browser.
bool names_this_machine(std::string_view host) {
  host =
      host.starts_with('[') ? host.substr(1, host.find(']') - 1) : host.substr(0, host.find(':'));
  ErrorCode is_name;
  asio::ip::make_address(host, is_name);
  return !is_name || host.empty() || host == "localhost";
}

class BeastServer final : public HttpServer {
 public:
  BeastServer(tcp::acceptor acceptor, Routes routes)
      : acceptor_(std::move(acceptor)),
        pause_(acceptor_.get_executor()),
        routes_(std::move(routes)) {
    accept_next();
  }

  ~BeastServer() override {
    for (const auto& exchange : exchanges_) end(exchange);
  }

  std::string address() const override {
    return (std::ostringstream() << acceptor_.local_endpoint()).str();
  }

 private:
  static void end(const std::weak_ptr<Exchange>& exchange) {
    if (const auto living = exchange.lock()) living->end();
  }

  void accept_next() {
    acceptor_.async_accept(
        [this, alive = std::weak_ptr(alive_)](ErrorCode error, tcp::socket socket) {
          if (alive.expired()) return;
          if (!error) begin(std::make_shared<Exchange>(std::move(socket)));
          // Out of descriptors, accept would fail again at once.
          pause_.expires_after(error ? 100ms : 0ms);
          pause_.async_wait([this, alive](ErrorCode /*error*/) {
            if (!alive.expired()) accept_next();
          });
        });
  }

  void begin(const std::shared_ptr<Exchange>& exchange) {
    fcntl(exchange->socket.native_handle(), F_SETFD, FD_CLOEXEC);
    std::erase_if(exchanges_, [](const auto& other) { return other.expired(); });
    exchanges_.push_back(exchange);
    if (exchanges_.size() > kMostExchanges) {
      end(exchanges_.front());
      exchanges_.pop_front();
    }
    exchange->timer.async_wait(
        [weak = std::weak_ptr(exchange)](ErrorCode /*error*/) { end(weak); });
    http::async_read_header(
        exchange->socket, exchange->buffer, exchange->parser,
        [this, alive = std::weak_ptr(alive_), exchange](ErrorCode error, size_t /*count*/) {
          if (error || alive.expired()) return;
          exchange->response = respond(exchange->parser.get());
          http::async_write(exchange->socket, exchange->response,
                            [exchange](ErrorCode /*error*/, size_t /*count*/) {});
        });
  }

  HttpResponse respond(const http::request<http::empty_body>& request) const {
    const std::string_view target = request.target();
    const size_t mark = std::min(target.find('?'), target.size());
    const auto route = routes_.find(target.substr(0, mark));
    HttpResponse response(http::status::ok, request.version());
    Document document{"text/plain"};
    if (request.method() != http::verb::get && request.method() != http::verb::head) {
      response.result(http::status::method_not_allowed);
      response.set(http::field::allow, "GET, HEAD");
      document.body = "This server only shows; use the lhrsfs command to change the volume.\n";
    } else if (acceptor_.local_endpoint().address().is_loopback() &&
               !names_this_machine(request[http::field::host])) {
      response.result(http::status::forbidden);
      document.body = "On loopback this server answers only to localhost or an IP address.\n";
    } else if (route == routes_.end()) {
      response.result(http::status::not_found);
      document.body = "There is no such page; the metrics are at /metrics.\n";
    } else {
      document = route->second(target.substr(std::min(mark + 1, target.size())));
    }
    response.set(http::field::content_type, document.type);
    response.set(http::field::cache_control, "no-store");
    response.set("Content-Security-Policy",
                 "default-src 'none'; style-src 'unsafe-inline'; img-src data:");
    response.set("X-Content-Type-Options", "nosniff");
    response.keep_alive(false);
    response.content_length(document.body.size());
    if (request.method() != http::verb::head) response.body() = std::move(document.body);
    return response;
  }

  tcp::acceptor acceptor_;
  asio::steady_timer pause_;
  Routes routes_;
  std::deque<std::weak_ptr<Exchange>> exchanges_;  // oldest first
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace

Result<std::unique_ptr<HttpServer>> HttpServer::listen(RealRuntime& runtime,
                                                       const std::string& address,
                                                       std::string_view setting, Routes routes) {
  LET(tcp::acceptor acceptor, listen_on(runtime.io(), address, setting));
  return std::unique_ptr<HttpServer>(
      std::make_unique<BeastServer>(std::move(acceptor), std::move(routes)));
}

}  // namespace lhrs
