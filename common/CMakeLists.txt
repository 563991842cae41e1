file(GLOB base_sources CONFIGURE_DEPENDS base/*.cc)
add_library(lhrs_base STATIC ${base_sources})
target_link_libraries(lhrs_base PUBLIC lhrs_proto spdlog::spdlog)
target_precompile_headers(lhrs_base PRIVATE
  <algorithm> <chrono> <coroutine> <deque> <filesystem> <functional> <list> <map> <set> <variant>
  <boost/intrusive/list.hpp> <spdlog/spdlog.h> <proto/disk.pb.h> <proto/names.pb.h> <proto/wire.pb.h>)

lhrs_library(lhrs_runtime runtime lhrs_base)
lhrs_library(lhrs_real_runtime runtime/real lhrs_runtime OpenSSL::Crypto)
lhrs_library(lhrs_simulated_runtime runtime/simulated lhrs_runtime)
lhrs_library(lhrs_coding coding lhrs_base PkgConfig::isal)
lhrs_library(lhrs_addressing addressing lhrs_coding)
lhrs_library(lhrs_rpc rpc lhrs_runtime OpenSSL::Crypto)
lhrs_library(lhrs_client client lhrs_addressing lhrs_rpc)
lhrs_library(lhrs_command command lhrs_real_runtime CLI11::CLI11)
