#pragma once

#include "common/client/client.h"

namespace lhrs {

// Asks the coordinator for something that only the volume's secret may do. The client's map is
// current afterwards.
inline Task<Status> administer(Client& client, pb::Request request) {
  // Long enough for an election, and for a coordinator to hear from its nodes.
  constexpr Duration kTimeToAnswer = 15s;
  Locator& locator = client.locator();
  CO_TRY(
      co_await locator.ask_coordinator(std::move(request), client.runtime().now() + kTimeToAnswer));
  co_return co_await locator.connect(client.runtime().now() + kTimeToAnswer);
}

inline Task<Status> check_administrator(Client& client) {
  pb::Request request;
  request.mutable_administer();
  return administer(client, std::move(request));
}

}  // namespace lhrs
