#pragma once

#include <functional>
#include <map>
#include <memory>

#include "common/runtime/real/real_runtime.h"

namespace lhrs {

struct Document {
  std::string_view type;
  std::string body;
};

// Serves GET and HEAD on the runtime's thread, one request a connection.
class HttpServer {
 public:
  // By path. Each is given the query, without its question mark.
  using Routes = std::map<std::string, std::function<Document(std::string_view)>, std::less<>>;

  // `setting` is what an error tells the user to change.
  static Result<std::unique_ptr<HttpServer>> listen(RealRuntime& runtime,
                                                    const std::string& address,
                                                    std::string_view setting, Routes routes);
  virtual ~HttpServer() = default;
  virtual std::string address() const = 0;
};

}  // namespace lhrs
