<configuration>
  <!-- Standard output is for the answers. -->
  <appender name="errors" class="ch.qos.logback.core.ConsoleAppender">
    <target>System.err</target>
    <encoder><pattern>%d{HH:mm:ss.SSS} %level %logger{0} %msg%n%ex{short}</pattern></encoder>
  </appender>
  <root level="warn"><appender-ref ref="errors"/></root>
</configuration>
